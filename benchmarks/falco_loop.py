"""Compare with FALCO's own estimator, in a simulated control loop with photon noise.

    python benchmarks/falco_loop.py record FALCO_CHECKOUT loop.npz [SEED]
    python benchmarks/falco_loop.py compare loop.npz

The first runs in an environment with FALCO's requirements, and takes about a minute of CPU. It digs
a dark hole with the vortex of FALCO's quick test and its default three pairs of probes.
"""

import contextlib
import copy
import importlib
import io
import logging
import sys
from collections import defaultdict

import numpy as np

STEPS, SETS, PEAK_PHOTONS, PLANET = 3, 60, 1e8, 2e-7
SEQUENCE = "0,1+,1-,2+,2-,3+,3-"


def bench(falco, checkout):
    mp = copy.deepcopy(importlib.import_module("config_wfsc_vc_quick").mp)
    mp.runLabel, mp.path.falco, mp.estimator = "loop", checkout, "pairwise"
    mp.Nwpsbp, mp.fracBW, mp.Nitr, mp.dm_ind = 1, 0.01, STEPS, [1]
    mp.Fend.FOV, mp.est.probe.radius, mp.ctrl.log10regVec = 8, 9, np.array([-1.5])
    mp.thput_eval_x = mp.source_x_offset_norm = 5
    for region in (mp.Fend.corr, mp.Fend.score):
        region.Rin, region.Rout = 3, 7
    out = falco.setup.flesh_out_workspace(mp)
    error = falco.util.gen_simple_psd_errormap(len(mp.P1.full.E), 2.5, 1e-10)
    mp.P1.full.E = np.exp(2j * np.pi * error / error.std() * 2e-9 / mp.lambda0)[:, :, None, None]
    return mp, out


def remembered(model):
    """Work out each shape of the mirror once: only the noise differs between a step's sets."""
    known = {}

    def once(mp, *args):
        if (key := mp.dm1.V.tobytes()) not in known:
            known[key] = model(mp, *args)
        return known[key].copy()

    return once


def record(checkout, path, seed="2"):
    sys.path[:0] = [checkout, f"{checkout}/tests/functional"]
    falco, rng = importlib.import_module("falco"), np.random.default_rng(int(seed))
    np.random.seed(int(seed))  # noqa: NPY002 (FALCO draws its aberrations from this one.)
    mp, out = bench(falco, checkout)
    y, x = np.indices(mp.Fend.corr.maskBool.shape) - mp.Fend.Nxi // 2
    planet = PLANET * np.exp2(-4 * ((x - 12) ** 2 + (y - 8) ** 2) / 9)
    image, compact, kept = falco.imaging.get_sbp_image, falco.model.compact, defaultdict(list)
    clean, model, star = remembered(image), remembered(compact), falco.config.ModelVariables()
    star.whichSource, star.sbpIndex, star.wpsbpIndex, star.starIndex = "star", 0, 0, 0

    def noisy(mp, band):
        return rng.poisson((clean(mp, band) + planet) * PEAK_PHOTONS) / PEAK_PHOTONS

    def estimate(mp, ev, jacobian):
        # Just under FALCO's own choice, which would follow the noise from set to set.
        mp.est.InormProbeMax = 0.6 * np.sqrt(clean(mp, 0)[mp.Fend.corr.maskBool].max() * 1e-5)
        falco.imaging.get_sbp_image, falco.model.compact = noisy, model
        for _ in range(SETS):
            with contextlib.redirect_stdout(io.StringIO()):
                falco.est.pairwise_probing(mp, ev)
            kept["frames"].append(np.moveaxis(ev.imageArray[..., 0], -1, 0))
            kept["incoherent"].append(ev.IincoEst[:, 0])
            kept["field"].append(ev.Eest[:, 0])
        falco.imaging.get_sbp_image, falco.model.compact = image, compact
        fields = []
        for shape in np.moveaxis(ev.dm1.Vall[..., 0], -1, 0)[::-1]:  # The unprobed one is last.
            mp.dm1.V = shape.copy()
            fields.insert(0, model(mp, star))
        kept["phases"].append(np.angle(np.subtract(fields[1::2], fields[2::2])))
        kept["truth"].append(falco.model.full(mp, star))
        ev.Eest = np.mean(kept["field"][-SETS:], axis=0)[:, None]
        if len(kept["truth"]) == STEPS:
            np.savez(path, region=mp.Fend.corr.maskBool, planet=planet, **kept)
            sys.exit()

    falco.est.wrapper = estimate
    falco.wfsc.loop(mp, out)


def compare(path):
    from cdisan_reduce import reduce

    logging.disable(logging.WARNING)
    saved = dict(np.load(path))
    region, planet = saved["region"], saved["planet"][saved["region"]]
    frames = saved["frames"].reshape(STEPS, -1, *region.shape)
    incoherent, field = (saved[n].reshape(STEPS, SETS, -1).mean(1) for n in ("incoherent", "field"))

    def errors(name, image, theirs):
        good, error = ~image.mask[region], image.data[region] - planet
        ours, theirs = (np.median(abs(each[good])) for each in (error, theirs - planet))
        pull = np.std((error / image.uncertainty.array[region] ** 0.5)[good])
        print(f"{name}: {ours:.3g}, FALCO {theirs:.3g}, pull {pull:.2f}, kept {good.mean():.0%}")

    def off(first, second):
        return f"{np.linalg.norm(first - second) / np.linalg.norm(second):.1%}"

    whole = reduce(np.concatenate(frames), sequence=SEQUENCE)
    errors(f"{whole.best.meta['NSTEPS']} steps found", whole.best, incoherent.mean(axis=0))
    for step, phases in enumerate(saved["phases"]):
        truth = saved["truth"][step][region]
        print(f"Step {step}: raw {np.median(frames[step, ::7].mean(axis=0)[region]):.2g}")
        for name, given in {"no model": None, "FALCO's phases": np.degrees(phases)}.items():
            result = reduce(frames[step], sequence=SEQUENCE, probe_phases=given)
            errors(f"  {name}", result.best, incoherent[step])
            ours = result.field.value
            ours = np.where(np.sin(phases[1] - phases[0]) < 0, ours.conj(), ours)
            ours, theirs = (ours * np.exp(1j * phases[0]))[region], field[step]
            print(f"    field: from FALCO's {off(ours, theirs)}, from the truth", off(ours, truth))
        print("    FALCO's from the truth", off(field[step], truth))


if __name__ == "__main__":
    {"record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
