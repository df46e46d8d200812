import re
from pathlib import Path

import pytest
import torch
from PIL import Image

from extras import toy_2d


def test_lis_makes_fewer_errors_and_finds_every_cluster(capsys):
    toy_2d.main(toy_2d.Args(steps=1500, seed=2))
    plain, lis = re.findall(r"errors (\d+\.\d) %, (\d) of 6", capsys.readouterr().out)
    assert float(lis[0]) < float(plain[0]) and lis[1] == plain[1] == "6"
    assert Image.open("runs/toy_2d.gif").n_frames > 1


def test_errors_and_clusters_are_counted_fairly():
    points = torch.cat([toy_2d.CENTRES[:4].repeat(24, 1), toy_2d.CENTRES[4:5], torch.zeros(3, 2)])
    assert toy_2d.verdict(points) == "errors 3.0 %, 4 of 6 clusters found"


def test_it_replaces_only_its_own_figure():
    Path("holiday.gif").write_text("mine")
    with pytest.raises(SystemExit, match="holiday.gif is some other file"):
        toy_2d.main(toy_2d.Args(steps=0, out=Path("holiday.png")))
