"""How often the S/N map of planet-free data passes a threshold, against what it promises.

python benchmarks/false_alarms.py
"""

import numpy as np
from cases import betapic, kapand
from scipy import stats

import vip_construct as vc

SIGMAS = (2, 3, 4)


def chances(cube, angles, fwhm, psf):
    maps = vc.construct_maps(cube, angles, fwhm=fwhm, psf=psf, verbose=False)
    return maps.false_alarm[maps.snr != 0]


def main():
    # Any wrong angles make a planet-free map; several make more of them from one sequence.
    found = {
        name: [
            chances(case.cube, stretch * case.angles, case.fwhm, case.psf)
            for stretch in (0.6, 0.8, 1, 1.3, 1.7, 2.2)
        ]
        for name, case in (("beta Pic", betapic()), ("kappa And", kapand()))
    }
    simulations = (
        vc.simulate_sequence(seed, n_frames=20, size=81, fwhm=4) for seed in range(500, 520)
    )
    found["simulations"] = [chances(s.cube, s.angles, s.fwhm, s.psf) for s in simulations]
    found["beta Pic, 8 frames"] = [
        chances(cut.cube, sign * cut.angles, cut.fwhm, cut.psf)
        for cut in map(betapic().cut, (slice(start, start + 8) for start in range(21, 54, 8)))
        for sign in (1, -1)
    ]
    short = (
        vc.simulate_sequence(seed, n_frames=8, size=81, fwhm=4, rotation=5)
        for seed in range(520, 540)
    )
    found["simulations, 5°"] = [chances(s.cube, s.angles, s.fwhm, s.psf) for s in short]
    print(
        f"{'promised':<20}",
        *(f"{stats.norm.sf(sigma):9.1e}" for sigma in SIGMAS),
        "   pixels  highest",
    )
    for name, parts in found.items():
        pooled = np.concatenate(parts)
        rates = (f"{np.mean(pooled < stats.norm.sf(sigma)):9.1e}" for sigma in SIGMAS)
        print(f"{name:<20}", *rates, f"{len(pooled):9d} {stats.norm.isf(pooled.min()):7.1f} sigma")


if __name__ == "__main__":
    main()
