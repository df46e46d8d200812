"""The checks for the three blanks in lab.ipynb. Students: this file holds the solutions."""

import random
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class WrongAnswer(Exception):
    def _render_traceback_(self) -> list[str]:  # Jupyter then shows the hint, and not this file
        return [f"Not yet: {self}"]


def expect(condition: object, hint: str) -> None:
    if not condition:
        raise WrongAnswer(hint)


def checked(answer: Any) -> Any:
    """The answer if it is right, and the solution if the blank is still empty."""
    check, solution = BLANKS[answer.__name__]
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            check(answer)
    except NotImplementedError:
        name = answer.__name__
        print(f"{name} still raises NotImplementedError, so the lab goes on with the solution.")
        return solution
    print(f"Your {answer.__name__} is right.")
    return answer


def check_module(make: Callable[[], nn.Module]) -> None:
    module, z = make(), torch.randn(256, 2)
    moved = module(given := z.clone())
    expect(not given.requires_grad, "z += shift overwrites the caller's z. Write z + shift.")
    expect(torch.is_tensor(moved) and moved.shape == z.shape, "return a tensor of z's shape.")
    expect(moved.any(), "the module returns only the shift. Add z to it.")
    expect(torch.equal(moved, z), "a new module must return z. Zero the last weight and its bias.")
    expect(moved.requires_grad, "the result does not depend on the module's layers.")
    expect(any(p.any() for p in module.parameters()), "zero only the last layer, or none learns.")

    # A right module soon learns a move that is curved, and that goes both ways.
    optimizer = torch.optim.Adam(module.parameters(), 0.02)
    for _ in range(200):
        loss = F.mse_loss(module(z), z + z.abs() - 1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    hint = "it cannot learn a curved move. Put the activation between the two layers, and none"
    expect(loss < 0.05, f"{hint} after them.")


def check_depth(random_depth: Callable[[int], int]) -> None:
    counts = Counter(int(random_depth(3) or 0) for _ in range(20_000))
    expect(counts.keys() <= {0, 1, 2, 3}, "with three modules, return 0, 1, 2 or 3.")
    expect(counts[3], "if the batch never stops, it runs through all n_lis modules.")
    expect(counts[0], "the batch can also stop before module 0, which is depth 0.")
    for n_lis, chances in (3, [1 / 8, 7 / 32, 21 / 64, 21 / 64]), (1, [1 / 2, 1 / 2]), (0, [1]):
        depths = [random_depth(n_lis) for _ in range(20_000)]
        found = [round(depths.count(depth) / len(depths), 2) for depth in range(n_lis + 1)]
        close = all(abs(a - b) < 0.03 for a, b in zip(found, chances, strict=True))
        hint = f"with n_lis = {n_lis}, your depths from 0 up have the shares {found}, and not"
        wanted = [round(chance, 2) for chance in chances]
        expect(close, f"{hint} {wanted}. Stop if a new random number is below 0.5 ** (n_lis - i).")


def check_constraint(answer: Callable[[list[Tensor], float], Any]) -> None:
    # Every coordinate of these stages lies 1 and then 3 from z, to the left or to the right.
    z, way = torch.arange(10.0).view(5, 2), torch.tensor([1, -1])
    stages = [z, (z + way).requires_grad_(), (z + 3 * way).requires_grad_()]
    found = answer(stages, 0.5)
    has_gradient = torch.is_tensor(found) and found.requires_grad
    expect(has_gradient, "return a tensor with a gradient. .item() and torch.tensor() lose it.")
    expect(found.numel() == 1, "return one number: the mean over the batch and the coordinates.")
    mistakes = {
        1.5: "measure each stage from z, which is stages[0], and not from the stage before.",
        5.5: "start the weights at lambda_r**1, and take the mean over the coordinates too.",
        5.0: "the weight of module m is lambda_r**m, so it shrinks from module to module.",
        10.0: "weight the distance of module m with lambda_r**m.",
        2.25: "add a term for every stage, and not only for the last.",
        27.5: "take the mean of the squares, and not their sum.",
        1.25: "square the differences.",
        0.0: "square the differences first, and then take their mean.",
    }
    expect(round(found.item(), 3) not in mistakes, mistakes.get(round(found.item(), 3), ""))
    hint = "for stages that lie 1 and 3 from z, and lambda_r = 0.5, the sum is 0.5 * 1 + 0.25 * 9"
    expect(abs(found - 2.75) < 1e-3, f"{hint} = 2.75. Yours is {found.item():.3g}.")
    try:
        at_depth_0 = answer([z], 0.5)
    except (RuntimeError, IndexError):  # such as from torch.stack([])
        at_depth_0 = None
    expect(at_depth_0 == 0, "at depth 0, stages is just [z], and the constraint must be 0.")


# ---- The solutions, for readers who leave a blank empty ----


class LIS(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(2, 48)
        self.shift = nn.Linear(48, 2)
        nn.init.zeros_(self.shift.weight)
        nn.init.zeros_(self.shift.bias)

    def forward(self, z: Tensor) -> Tensor:
        return z + self.shift(F.leaky_relu(self.hidden(z), 0.2))


def random_depth(n_lis: int) -> int:
    for i in range(n_lis):
        if random.random() < 0.5 ** (n_lis - i):
            return i
    return n_lis


def constraint(stages: list[Tensor], lambda_r: float) -> Tensor:
    total = torch.zeros(())
    for m in range(1, len(stages)):
        total = total + lambda_r**m * F.mse_loss(stages[m], stages[0])
    return total


BLANKS: dict[str, tuple[Callable, Any]] = {
    "LIS": (check_module, LIS),
    "random_depth": (check_depth, random_depth),
    "constraint": (check_constraint, constraint),
}
