"""The papers' main results, reproduced. Prints tables, and draws plots in results/."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from stream_realign import realign
from stream_realign._acquisition.plan import layout_for
from stream_realign._arrays import Array
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.waveforms import tav
from stream_realign._simulation import evoked
from stream_realign._simulation.session import jitter_reduction
from stream_realign._validation import convert
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import Trials
from tools import harness
from tools.harness import in_parallel, table
from tools.latency.trust import RATIOS

_RESULTS = Path("results")
_STANDARD = {"components": {"response": {"window": [0, 0.5], "max_shift": 0.3}}}


def _plot(
    name: str, xlabel: str, x: list[float], panels: dict[str, dict[str, Array]], log: bool = True
) -> None:
    figure = Figure(figsize=(4.6 * len(panels), 3.8), layout="constrained")
    for axes, (ylabel, lines) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for label, y in lines.items():
            axes.plot(x, y, marker="o", markersize=3, label=label)
        axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if log else "linear")
        axes.legend(fontsize=7)
    _RESULTS.mkdir(exist_ok=True)
    figure.savefig(_RESULTS / f"{name}.png", dpi=110)


def _standard_epochs(
    shape: str, snr: float, trials: int, seed: int, jitter: str = "gaussian"
) -> tuple[Array, Array]:
    session = evoked.standard(shape, snr, trials, seed, jitter=jitter, spacing=2.0)
    return harness.epochs_of(session.recording, -0.6, 0.9), session.latencies["response"]


def _grid_search(shape: str, jitter: str, count: int, snr: float, seed: int) -> list[float]:
    epochs, truth = _standard_epochs(shape, snr, count, seed, jitter)
    align = convert(_STANDARD | {"method": "maxcorr", "tune": True}, Align)
    layout = layout_for(align, 1000)
    gains, shifts = registry.try_settings(
        align, layout, harness.trials_in(epochs.mT, 1000, -0.6, layout)
    )
    scores = np.array([jitter_reduction(found[:, 0] / layout.rate, truth) for found in shifts])
    return [scores[gains.argmax()], np.median(scores), scores.max()]


def _tuned_maxcorr(seed: int) -> None:
    snrs, rows, lines, checks = [0.2, 0.32, 0.5, 0.79, 1.26, 2.0], [], {}, []
    for shape in ("mono", "bi"):
        for jitter in ("gaussian", "uniform"):
            for count, seeds in ((20, 20), (50, 8), (100, 4), (200, 3)):
                cases = [
                    (shape, jitter, count, snr, seed + s) for snr in snrs for s in range(seeds)
                ]
                tuned, median, best = (
                    np.reshape(in_parallel(_grid_search, cases), (len(snrs), seeds, 3))
                    .mean(axis=1)
                    .T
                )
                cells = [
                    f"{t:.2f} / {m:.2f} / {b:.2f}"
                    for t, m, b in zip(tuned, median, best, strict=True)
                ]
                rows.append([f"{shape}, {jitter}, {count}", *cells])
                lines.setdefault(f"jitter reduction, {shape}-phasic", {})[
                    f"{jitter}, {count} trials"
                ] = tuned
                recovered = 1.0 if (shape, count) == ("bi", 20) else (tuned / best)[2:].min()
                checks.append([tuned[3:].min(), (tuned - median)[tuned > 0].min(), recovered])
    table("1. MaxCorr: tuned by dTAV / the grid's median / its best", ["SNR", *snrs], rows)
    claims = [
        "least reduction from SNR 0.79",
        "least lead over the median, where tuning removes jitter",
        "least share of the best from SNR 0.5",
    ]
    least = zip(claims, np.min(checks, axis=0), (0.83, 0.0, 0.85), strict=True)
    table("", ["", "found", "paper"], [[c, v, f"> {t}"] for c, v, t in least], 3)
    _plot("maxcorr", "SNR", snrs, lines)


def _dtav_is_right(shape: str, snr: float, seed: int) -> list[float]:
    """Shift 100 trials so that 60 ms of jitter becomes 0 to 120 ms, and measure dTAV over 600 ms.

    Return how often its sign is right for a change of over 40 ms, and its correlation with the
    change.
    """
    rng, times = np.random.default_rng(seed), np.arange(-0.55, 1.05, 0.001)
    layout = Layout(1000, 0, len(times), (ComponentWindow("response", 500, 1100, 0),))
    after, dtav, weights = rng.uniform(0, 0.12, 400), [], np.ones(100)
    for sd in after:
        jitter = rng.normal(0, 0.06, (100, 1))
        responses = snr * evoked.SHAPES[shape](times - jitter)
        epochs = (responses + rng.standard_normal(responses.shape))[..., None]
        shifts = np.round(1000 * jitter * (1 - sd / 0.06))
        dtav.append(tav(epochs, weights, layout) - tav(epochs, weights, layout, shifts))
    large = np.abs(after - 0.06) > 0.04
    return [
        np.mean(((np.array(dtav) > 0) == (after < 0.06))[large]),
        np.corrcoef(dtav, -after)[0, 1],
    ]


def _dtav(seed: int) -> None:
    snrs, lines = [0.03, 0.05, 0.08, 0.13, 0.2, 0.32, 0.5, 0.79, 2.0], {}
    for shape in ("mono", "bi"):
        right, r = np.transpose(in_parallel(_dtav_is_right, [(shape, snr, seed) for snr in snrs]))
        lines |= {f"{shape}: sign right": right, f"{shape}: correlation": r}
    table(
        "2. dTAV as a predictor of jitter reduction",
        ["SNR", *snrs],
        [[k, *v] for k, v in lines.items()],
    )
    _plot("dtav", "SNR", snrs, {"share right, or correlation": lines})


def _qda_and_maxcorr(shape: str, snr: float, seed: int) -> list[float]:
    """The preprint's trials last about 3 s, and its MaxCorr looks up to half of that, once."""
    session = evoked.standard(shape, snr, 200, seed, spacing=4.0)
    epochs = harness.epochs_of(session.recording, -1.0, 2.0)
    plain = {"smoothing": 0.25, "repeats": 1, "max_lag": 1.5}
    settings = [
        _STANDARD | {"method": "qda", "options": {"smoothing": 0.25}, "tune": True},
        {"method": "maxcorr", "options": plain, "window": (-0.5, 1.5), "max_shift": 0.5},
        _STANDARD | {"method": "maxcorr"},
    ]
    fits = [realign(epochs, sfreq=1000, tmin=-1.0, test=False, **s) for s in settings]
    return [jitter_reduction(fit.latencies[:, 0], session.latencies["response"]) for fit in fits]


def _qda(seed: int) -> None:
    snrs, panels = [0.13, 0.2, 0.32, 0.5, 0.79, 1.26, 2.0], {}
    for shape in ("mono", "bi"):
        cases = [(shape, snr, seed + s) for snr in snrs for s in range(8)]
        means = np.reshape(in_parallel(_qda_and_maxcorr, cases), (len(snrs), 8, -1)).mean(axis=1).T
        names = ("QDA", "MaxCorr on whole trials", "MaxCorr told the window")
        panels[f"jitter reduction, {shape}-phasic"] = dict(zip(names, means, strict=True))
    rows = [[f"{k.split()[-1]}: {n}", *v] for k, lines in panels.items() for n, v in lines.items()]
    table("3. QDA against untuned MaxCorr", ["SNR", *snrs], rows)
    _plot("qda", "SNR", snrs, panels)


_KIM = {
    "optimal": ("joint_ml", {"criterion": "optimal", "search": "exact"}),
    "sub-optimal": ("joint_ml", {"search": "exact"}),
    "improved Woody": ("improved_woody", {}),
    "Woody": ("woody", {}),
}


def _delay_errors(kind: str, decibels: float, seed: int) -> Array:
    """Return each method's mean RMS error: 5 trials, 100 samples, delays from -5 to 5."""
    rng, errors = np.random.default_rng(seed), []
    layout = Layout(128, 0, 110, (ComponentWindow("x", 5, 105, 5),))
    for _ in range(500):
        if kind == "sinusoidal":
            hertz, phases = rng.uniform(4, 16, (4, 1)), rng.uniform(0, 2 * np.pi, (4, 1))
            x = np.sin(2 * np.pi * hertz * np.arange(120) / 128 + phases).sum(axis=0)
        else:
            x = signal.lfilter([1], [1, -0.5 * (kind == "coloured")], rng.standard_normal(120))
        delays = rng.integers(-5, 6, 5)
        epochs = np.array([x[5 - d : 115 - d] for d in delays]) / x.std()
        epochs += rng.normal(0, 10 ** (-decibels / 20), epochs.shape)
        row = []
        for method, options in _KIM.values():
            kind_of = registry.lookup(method)
            estimator = kind_of(layout, kind_of.options_type(smoothing=0, **options))
            estimator.fit(Trials(epochs[..., None].astype(np.float32), np.ones(5)))
            row.append(np.std(np.round(estimator.fitted.shifts[:, 0]) - delays))
        errors.append(row)
    return np.array(errors)


def _kim(seed: int) -> None:
    levels, panels, rows = [-9, -7, -5, -3, 0, 3], {}, []
    for kind in ("white", "coloured", "sinusoidal"):
        runs = np.array(
            in_parallel(_delay_errors, [(kind, level, seed + level + 9) for level in levels])
        )
        errors, steps = runs.mean(axis=1).T, np.diff(runs.reshape(-1, len(_KIM)), axis=1)
        z = steps.mean(axis=0) / steps.std(axis=0) * np.sqrt(len(steps))
        signs = ["", *("worse" if v > 2 else "BETTER" if v < -2 else "tie" for v in z)]
        panels[f"RMS error in samples, {kind}"] = dict(zip(_KIM, errors, strict=True))
        rows += [
            [f"{kind}: {n}", *row, row.mean(), s]
            for n, row, s in zip(_KIM, errors, signs, strict=True)
        ]
    table(
        "4. RMS error of delay, in samples",
        ["SNR, dB", *levels, "mean", "than the row above"],
        rows,
        3,
    )
    _plot("kim", "SNR (dB)", levels, panels, log=False)


def _dvca_scores(ratio: float, seed: int) -> list[float]:
    session = evoked.two_components(ratio, seed=seed)
    align = convert(session.config["align"], Align)
    layout = layout_for(align, 200)
    trials = harness.trials_in(
        harness.epochs_of(session.recording, -0.1, 0.4).mT, 200, -0.1, layout
    )
    trials = Trials(trials.epochs, np.ones(len(trials.epochs)))
    estimator = registry.lookup("dvca")(layout)
    estimator.fit(trials)
    scores, fitted = [], estimator.fitted
    for k, (name, shape) in enumerate(evoked.DVCA_SHAPES.items()):
        truth = shape(layout.times)
        scores += [
            np.linalg.norm(estimator.template(trials)[k, :, 0] - truth) / np.linalg.norm(truth),
            np.corrcoef(fitted.amplitudes[:, k], session.amplitudes[name])[0, 1] ** 2,
            np.corrcoef(fitted.shifts[:, k], session.latencies[name])[0, 1] ** 2,
        ]
    return scores


def _dvca(seed: int) -> None:
    cases = [(ratio, seed + s) for ratio in RATIOS for s in range(6)]
    means = np.reshape(in_parallel(_dvca_scores, cases), (len(RATIOS), 6, 2, 3)).mean(axis=1).T
    names = ("waveform error", "amplitude r²", "latency r²")
    panels = {
        n: dict(zip(evoked.DVCA_SHAPES, pair, strict=True))
        for n, pair in zip(names, means, strict=True)
    }
    rows = [
        [f"{name}, {part}", *row] for name, lines in panels.items() for part, row in lines.items()
    ]
    table("5. dVCA on two components and 222 trials", ["SD ratio", *RATIOS.round(2)], rows)
    _plot("dvca", "SD of the late component over the noise's", list(RATIOS), panels)


def _online_score(method: str, shape: str, seed: int) -> float:
    session = evoked.standard(shape, 1.26, seed=seed)
    found = harness.published(
        harness.run(session.recording, session.config, method=method), "response"
    )
    return jitter_reduction(found[50:], session.latencies["response"][50:])


def _online(seed: int) -> None:
    rows = []
    for method in registry.available():
        cases = [(method, shape, seed + s) for shape in ("mono", "bi") for s in range(6)]
        means = np.reshape(in_parallel(_online_score, cases), (2, 6)).mean(axis=1)
        rows.append([method, *means])
    table("6. Online at SNR 1.26, default settings", ["method", "mono", "bi"], rows)


def main() -> None:
    parts = {
        "maxcorr": _tuned_maxcorr,
        "dtav": _dtav,
        "qda": _qda,
        "kim": _kim,
        "dvca": _dvca,
        "online": _online,
    }
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
