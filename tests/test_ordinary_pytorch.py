"""An edit that would be right in the DCGAN tutorial is right in a copy of a trainer."""

import copy
import signal
from pathlib import Path

import pytest
import torch
from helpers import (
    CPU,
    assert_same_state,
    at_step,
    checkpoint,
    curves,
    edited,
    refusal,
    stopped,
    tiny_flags,
    train,
)
from stand_in_gpu import GENERATOR, gpu

import glis
import r_separate

SET_UP, STATE = "    speed_up([G", '        "generator": G,\n'


def test_a_further_parameter_learns_with_its_own_optimiser_at_its_own_rate():
    script = edited(
        glis,
        (
            "VARIANT = ",
            "S = nn.Linear(1, 1)\nopt_s = torch.optim.SGD(S.parameters(), 0.25)\nVARIANT = ",
        ),
        (SET_UP, f"    nn.init.zeros_(S.bias)\n{SET_UP}"),
        (STATE, f'{STATE}        "s": S,\n        "s_optimizer": opt_s,\n'),
        (
            "    (g_loss + constraint).backward()\n",
            "    opt_s.zero_grad()\n    (g_loss + S.bias).backward()\n    opt_s.step()\n",
        ),
    )
    assert train(script, steps=2)["s"]["bias"] == -0.5
    assert train(script, steps=4)["s"]["bias"] == -1
    assert "would drop the run's" in refusal(glis, "--run-dir", "run", "--steps", 9)


def test_a_plain_backward_through_d_leaks_nothing_into_ds_next_update(script):
    leaky = edited(script, ("with frozen(D):", "if True:"))
    assert_same_state(train(leaky), train(script, run_dir="original"), tolerance=1e-6)


def test_a_second_parameter_group_follows_the_schedule_also_after_a_change_of_lr():
    group = '    opt_g.add_param_group({"params": G.lis.parameters(), "lr": args.lr / 10})\n'
    script = edited(glis, ("RMSprop(G.param", "RMSprop(G.decoder.param"), (SET_UP, group + SET_UP))
    for lr, steps in (0.01, 4), (0.5, 6):
        groups = train(script, "--lr", lr, steps=steps)["generator_optimizer"]["param_groups"]
        warm_up = (steps + 1) / 100
        assert [g["lr"] for g in groups] == pytest.approx([lr / 2 * warm_up, lr / 10 * warm_up])


def with_random_numbers(script):
    """D's input is noisy, and a curve shows a random number of each step."""
    noisy = "        images = F.dropout(images, 0.1) + torch.randn_like(images) / 10\n"
    body = "        x = 2 * images - 1 if self.centred else images\n        x = self.levels(x.to("
    body += "memory_format=torch.channels_last)).to("
    record = "            run.save_if_due()  #"
    number = "            losses['number'] = torch.rand((), device=device)\n"
    return edited(script, (body, noisy + body), (record, number + record))


def test_torchs_random_numbers_resume_exactly_and_differ_between_steps(script, monkeypatch):
    noisy = with_random_numbers(script)
    unbroken = train(noisy, run_dir="unbroken")
    at_step(noisy, monkeypatch, 2, lambda: signal.raise_signal(signal.SIGTERM))
    stopped(noisy)
    assert_same_state(train(noisy), unbroken)
    assert len({value for _, value in curves("run")["losses/number"]}) == 4


def test_so_do_a_gpus_and_the_callers_are_left_alone():
    noisy, before = with_random_numbers(glis), GENERATOR.get_state()
    with gpu():
        train(noisy, "--device", "auto", steps=2)
        train(noisy, "--device", "auto")
        train(noisy, "--device", "auto", run_dir="unbroken")
    assert_same_state(checkpoint(), checkpoint("unbroken"))
    assert len({value for _, value in curves("run")["losses/number"]}) == 4
    assert torch.equal(GENERATOR.get_state(), before)


def test_a_tanh_decoder_is_refused_with_its_remedy():
    message = refusal(edited(glis, (".sigmoid()", ".tanh()")), *tiny_flags(glis))
    assert "(x + 1) / 2" in message and not Path("run/checkpoint.pt").exists()
    assert train(edited(glis, (".sigmoid()", ".tanh().add(1) / 2")))["step"] == 4


def test_pixels_that_leave_their_range_later_are_clamped_and_not_wrapped(monkeypatch):
    monkeypatch.setattr(glis, "render", lambda nets, z: z.view(1, 3, 1, 1))
    sampler = glis.Sampler({"generator": glis.Generator((8, 8), 3, 2, 0)}, glis.Args())
    assert sampler.pixels(torch.tensor([[-0.1, 0.2, 1.1]])).flatten().tolist() == [0, 51, 255]


def test_a_deepcopy_after_speed_up_runs_its_own_weights():
    D, x = glis.Discriminator((8, 8), 2), torch.rand(2, 3, 8, 8)
    glis.speed_up([D], glis.Args(precision="bf16"), CPU)
    before, twin = D(x), copy.deepcopy(D)
    twin.head[-1].bias.data += 1
    torch.testing.assert_close((twin(x), D(x)), (before + 1, before))


def test_layers_that_the_user_froze_stay_frozen():
    script = edited(glis, (SET_UP, f"    D.levels[0].requires_grad_(False)\n{SET_UP}"))
    start, end = (train(script, steps=n, run_dir=f"run{n}")["discriminator"] for n in (0, 4))
    assert [name for name in start if torch.equal(start[name], end[name])] == ["levels.0.weight"]


def test_an_edited_r_separate_run_can_train_its_gan_further():
    train(r_separate)
    commented = edited(r_separate, ("VARIANT = ", "# a comment\nVARIANT = "))
    assert_same_state(train(commented, steps=6), train(r_separate, steps=6, run_dir="unbroken"))
