"""The results as Markdown tables and one figure.

`scored` is {sequence: {method: each map's scores by ring}}, and `results` keeps one score a ring.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

from vip_construct.core.geometry import rotation_span

from .scoring import best_by_ring, best_overall, found

FALSE_ALARMS = (0, 1, 3, 10, 30)
_PER_SEQUENCE = 2
BASELINES = ("Full-frame PCA", "Annular PCA")


def _table(title, columns, rows):
    lines = [
        ["Method", *columns],
        ["---"] * (len(columns) + 1),
        *([k, *v] for k, v in rows.items()),
    ]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"


def _limits(scores):
    return np.array([score.limit for score in scores])


def gains(scores):
    """For each method, the better PCA's limit over its own in each ring."""
    pca = np.min([_limits(scores[name]) for name in BASELINES], axis=0)
    return {name: pca / _limits(rings) for name, rings in scores.items()}


def _mean(gain):
    """Over the rings with a result; a star marks that some had none."""
    return f"{gmean(gain[gain > 0]):.2f}{'' if gain.all() else '*'}" if gain.any() else "none"


def _pooled(results, name):
    return [score for scores in results.values() for score in scores[name]]


def _chosen(scored, choose):
    return {s: {name: choose(maps) for name, maps in m.items()} for s, m in scored.items()}


def tables(contests, scored):
    names, results = list(next(iter(scored.values()))), _chosen(scored, best_by_ring)
    text = ""
    for title, chosen in (
        ("Mean gain over the better PCA", results),
        ("The same, with one setting for all rings", _chosen(scored, best_overall)),
    ):
        text += _table(
            title,
            [f"{contest.name} ({contest.case})" for contest in contests],
            {n: [_mean(gains(scores)[n]) for scores in chosen.values()] for n in names},
        )
    text += _table(
        f"Planets found, at {_PER_SEQUENCE} false alarms in each sequence",
        list(results),
        {n: [f"{found(s[n], _PER_SEQUENCE):.0%}" for s in results.values()] for n in names},
    )
    text += _table(
        "Planets found, by the number of false alarms in all sequences together",
        [str(count) for count in FALSE_ALARMS],
        {n: [f"{found(_pooled(results, n), k):.0%}" for k in FALSE_ALARMS] for n in names},
    )
    for contest in contests:
        scores, columns = results[contest.name], [f"{r:g} FWHM" for r in contest.case.radii]
        for title, cell in (("5σ flux", "{0.limit:.3g}"), ("Setting chosen", "{0.label}")):
            rows = {name: [cell.format(score) for score in scores[name]] for name in names}
            text += _table(f"{title}: {contest.name}", columns, rows)
    return text


def cost_table(costs):
    peer = costs["Annular PCA"]
    rows = {
        name: [
            f"{cost['seconds']:.3g} s",
            f"{cost['seconds'] / peer['seconds']:.3g}",
            f"{cost['GiB']:.2f} GiB",
            f"{cost['GiB'] / peer['GiB']:.1f}",
        ]
        for name, cost in costs.items()
    }
    text = _table("Cost", ["Time", "Over annular PCA's", "Peak memory", "Over annular PCA's"], rows)
    differences = [cost["difference"] for cost in costs.values() if "difference" in cost]
    return text + "".join(f"4S's two images differ by {d:.1%} of their RMS.\n" for d in differences)


def figure(contests, scored):
    """Limits against separation, gain against rotation, and planets against false alarms."""
    results = _chosen(scored, best_by_ring)
    canvas = Figure(figsize=(11, 8.5), layout="constrained")
    first, last, rotation, finding = canvas.subplots(2, 2).ravel()
    cuts = [contest for contest in contests if contest.name.startswith("beta Pic")]
    colours = [*(f"C{index}" for index in range(10)), "k", "navy", "gold"]
    for index, name in enumerate(next(iter(results.values()))):
        ours = name.startswith("ConStruct")
        style = {
            "color": colours[index],
            "lw": 3 if ours else 1.2,
            "marker": "os^vDP*X<>ph."[index],
        }
        for axes, contest in ((first, contests[0]), (last, contests[-1])):
            axes.semilogy(contest.case.radii, _limits(results[contest.name][name]), **style)
            axes.set(title=f"{contest.name} ({contest.case})", xlabel="Separation (FWHM)")
            axes.set(ylabel="5σ flux (lower is better)")
        by_cut = [gains(results[cut.name])[name] for cut in cuts]
        rotation.semilogx(
            [rotation_span(cut.case.angles) for cut in cuts],
            [gmean(gain[gain > 0]) if gain.any() else np.nan for gain in by_cut],
            **style,
        )
        shares = [100 * found(_pooled(results, name), count) for count in FALSE_ALARMS]
        finding.plot(list(map(str, FALSE_ALARMS)), shares, label=name, **style)
    rotation.set(title="beta Pic, cut", xlabel="Rotation (°)", ylabel="Mean gain over PCA")
    rotation.set_xticks([5, 10, 25, 80], ["5", "10", "25", "80"])
    rotation.tick_params(which="minor", labelbottom=False)
    finding.set(title="All sequences", xlabel="False alarms", ylabel="Planets found (%)")
    canvas.legend(loc="outside lower center", ncols=4)
    return canvas
