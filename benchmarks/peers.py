"""Runs in the peers' own environment: `peers.py NAME FOLDER`.

It reads FOLDER/in.npz. For each line on standard input it fits once, saves FOLDER/out.npy and prints the seconds.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np


def torchsim(data):
    import torch
    from torchsim import PERK

    torch.set_num_threads(int(data["threads"]))
    tensors = {
        name: torch.from_numpy(np.ascontiguousarray(data[name].T, np.float32)) for name in data if name != "threads"
    }
    regressors = torch.cat(
        [torch.nn.functional.normalize(tensors["train_signals"], dim=1), tensors["train_known"]], dim=1
    )
    model = PERK(
        n_features=1000,
        length_scale=3 * regressors.std(dim=0),
        regularization=1e-9,
        feature_seed=0,
        normalize=True,
        uncertainty=False,
    )
    model.fit(signals=tensors["train_signals"], parameters=tensors["train_targets"].log(), known=tensors["train_known"])

    def fit():
        with torch.no_grad():
            return model.map(tensors["signals"], tensors["known"]).exp().numpy().T

    return fit


def released(data):
    """The first release of perk, which had no compiled kernel."""
    import perk_cli

    logging.disable()
    protocol = perk_cli.load_protocol(str(data["protocol"]))
    model, signals, known = (
        perk_cli.train(protocol),
        data["signals"],
        dict(zip(protocol.known, data["known"], strict=True)),
    )

    def fit():
        maps = perk_cli.estimate(model, signals, known=known, threads=int(data["threads"]))
        return [maps[name] for name in protocol.latent]

    return fit


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    work = {"torchsim": torchsim, "released": released}[sys.argv[1]](np.load(folder / "in.npz"))
    for _ in sys.stdin:
        start = time.perf_counter()
        result = work()
        spent = time.perf_counter() - start
        np.save(folder / "out.npy", result)
        print(spent, flush=True)
