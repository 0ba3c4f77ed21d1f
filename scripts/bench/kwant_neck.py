"""The round neck in kwant. `python kwant_neck.py SITES E…` prints T for so many sites across the channel.

It needs only kwant, so it may run in a Python of its own. A staircase wall would converge at first order. So
each site beside a wall gets the on-site energy that puts the zero of ψ on the true wall (Gibou's scheme).
"""

import json
import sys
import time

import kwant
import numpy as np

RADIUS = 0.7
CENTRES = np.array([[0, -0.45], [0, 1.45]])
STEPS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


def distances_to_discs(points):
    """From each point along each of the steps, (points, steps); infinite where no disc lies ahead."""
    offsets = CENTRES - points[:, None]
    ahead = offsets @ STEPS.T
    squares = RADIUS**2 - (offsets**2).sum(-1, keepdims=True) + ahead**2
    return np.where((squares > 0) & (ahead > 0), ahead - np.sqrt(abs(squares)), np.inf).min(1)


def neck(across):
    """The leads start where the discs end, which makes the system as small as it can be."""
    h, lattice = 1 / across, kwant.lattice.square(norbs=1)
    reach = int(0.54 * across) + 2
    tags = np.mgrid[-reach : reach + 1, 1:across].reshape(2, -1).T
    tags = tags[np.linalg.norm(h * tags[:, None] - CENTRES, axis=-1).min(1) > RADIUS + 1e-6 * h]
    energies = (1 / np.minimum(distances_to_discs(h * tags) / h, 1)).sum(1) / h**2
    system = kwant.Builder()
    for tag, energy in zip(tags.tolist(), energies):
        system[lattice(*tag)] = energy
    system[lattice.neighbors()] = -1 / h**2
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    lead[(lattice(0, j) for j in range(1, across))] = 4 / h**2
    lead[lattice.neighbors()] = -1 / h**2
    system.attach_lead(lead)
    system.attach_lead(lead.reversed())
    return system.finalized()


def transmission(system, energy):
    return kwant.smatrix(system, energy, out_leads=[1], in_leads=[0], check_hermiticity=False).transmission(
        1, 0
    )


if __name__ == "__main__":
    start = time.perf_counter()
    finalized = neck(int(sys.argv[1]))
    found = [transmission(finalized, float(energy)) for energy in sys.argv[2:]]
    print(json.dumps({"T": found, "seconds": time.perf_counter() - start, "version": kwant.__version__}))
