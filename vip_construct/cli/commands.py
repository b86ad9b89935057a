"""Each command: call its public function, and say what came of it."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import vip_construct

_NOISE_REACHES = 6  # S/N; see "False alarms" in docs/performance.md


def _report_failures(failures: dict[str, str]) -> int:
    for name, reason in failures.items():
        print(f"failed: {name}: {reason}", file=sys.stderr)
    return int(bool(failures))


def demo(out: str, **options: Any) -> None:
    """``vip-construct demo``."""
    for name, snr in vip_construct.run_demo(out, **options).items():
        print(f"{name:<12} S/N {snr:.1f}")
    print(f"See {Path(out) / 'comparison.png'}")


def reduce(out: str, **options: Any) -> None:
    """``vip-construct reduce``."""
    candidates = vip_construct.reduce_files(out=out, **options).candidates
    print(f"{len(candidates)} candidate(s)")
    for row in candidates[:5]:
        print(
            f"  x {row['x'].value:7.2f}  y {row['y'].value:7.2f}  S/N {row['snr']:5.1f}  flux "
            f"{row['flux']:.4g}"
        )
    if (candidates["snr"] < _NOISE_REACHES).any():
        print(f"Noise alone often reaches S/N 4, and at times {_NOISE_REACHES}.")
    print(f"See {Path(out) / 'report.html'}")


def nirc2(out: str, **options: Any) -> None:
    """``vip-construct nirc2``."""
    prepared = vip_construct.nirc2_files(out=out, **options)
    sequence, unused = prepared.sequence, sum(not entry.used_as for entry in prepared.log)
    print(
        f"{sequence.name}, {prepared.band}: {len(sequence.cube)} frames of "
        f"{sequence.cube.shape[-1]} px over "
        f"{sequence.angles.max() - sequence.angles.min():.1f} deg, FWHM {sequence.fwhm:.1f} px; "
        f"{unused} file(s) not used."
    )
    print(
        "No unsaturated PSF frames."
        if sequence.psf is None
        else f"PSF found, exposure ratio {prepared.exposure_ratio:.4g}."
    )
    print(f"See {Path(out) / 'log.csv'}")


def koa(
    target: str | None = None,
    date: str | None = None,
    band: str | None = None,
    paper_set: str | None = None,
    out: str | None = None,
    verbose: bool = True,
    **connection: Any,
) -> int:
    """``vip-construct koa``."""
    archive = vip_construct.Archive(**connection)
    if paper_set and (target or date):
        raise ValueError("Give either --set, or --target and --date.")
    if out is None:
        from astropy.table import Table

        table = (
            Table(vip_construct.paper_sequences(paper_set))
            if paper_set
            else vip_construct.search_koa(target, date, archive=archive)
        )
        print(
            "\n".join(table.pformat(max_lines=-1, max_width=-1))
            if len(table)
            else "Nothing found. Try the date alone: names are as observers typed them."
        )
        return 0
    if paper_set:
        return _report_failures(
            vip_construct.fetch_paper_set(paper_set, out, archive=archive, verbose=verbose)
        )
    if not (target and date):
        raise ValueError("A download needs --target and --date, or --set.")
    files = vip_construct.fetch_koa(target, date, out, band=band, archive=archive, verbose=verbose)
    print(f"{len(files)} files in {out}")
    return 0


def train(out: str, **options: Any) -> None:
    """``vip-construct train``."""
    losses = vip_construct.train_files(out, **options).provenance["losses"]["val_loss"]
    print(
        f"{len(losses)} epoch(s), lowest validation loss {min(losses):.4g}. Use it with --model "
        f"{out}"
    )


def tune(out: str, **options: Any) -> None:
    """``vip-construct tune``."""
    for name, settings in vip_construct.tune_files(out=out, **options).items():
        print(f"Best for {name}: {settings}")
    if "sources" in options:
        print("Tuning on a source inflates its S/N: use --inject for numbers that you publish.")
    print(f"See {out}")


def survey(out: str, **options: Any) -> int:
    """``vip-construct survey``."""
    done, failures = vip_construct.run_survey(out=out, **options)
    print(f"{len(done)} sequence(s) done, {len(failures)} failed. See {Path(out) / 'index.html'}")
    return _report_failures(failures)
