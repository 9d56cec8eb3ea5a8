"""Writes accuracy_sksurv.json: scikit-survival's Brier scores and AUCs, with their inputs."""

import json
from pathlib import Path

import numpy as np
from sksurv import metrics
from sksurv.util import Surv

TIMES = np.array([3.0, 6.0, 10.0, 15.0])


def draw(rng, n, tied):
    score = rng.normal(size=n).round(1)
    death, censoring = rng.exponential(12 * np.exp(-score)), rng.uniform(0, 40, n)
    time = np.minimum(death, censoring)
    return score, np.ceil(time) if tied else time.round(4), death < censoring


def outcome(time, event, tied):
    """scikit-survival weights an event by G(T), which is G(T-) once tied events are moved ahead."""
    return Surv.from_arrays(event, time - 0.25 * event if tied else time)


def case(seed, tied, trained):
    rng = np.random.default_rng(seed)
    score, time, event = draw(rng, 50, tied)
    _, other_time, other_event = draw(rng, 80, tied)
    other_time[0], other_event[0] = 50.0, True  # scikit-survival needs G at every tested time
    test = outcome(time, event, tied)
    train = outcome(other_time, other_event, tied) if trained else test
    survival = np.exp(-np.exp(score[:, None] + rng.normal(0, 0.5, (50, 4))) * TIMES / 12).round(2)
    auc, mean_auc = metrics.cumulative_dynamic_auc(train, test, score, TIMES)
    varying, mean_varying = metrics.cumulative_dynamic_auc(train, test, 1 - survival, TIMES)
    return {
        "score": score,
        "survival": survival,
        "time": time,
        "event": event.astype(int),
        "times": TIMES,
        "training": [other_time, other_event.astype(int)] if trained else None,
        "brier": [
            metrics.brier_score(train, test, survival, TIMES)[1],
            metrics.integrated_brier_score(train, test, survival, TIMES),
        ],
        "auc": [auc, mean_auc],
        "varying_auc": [varying, mean_varying],
    }


if __name__ == "__main__":
    cases = {
        "plain": case(1, tied=False, trained=False),
        "trained": case(2, tied=False, trained=True),
        "tied": case(3, tied=True, trained=False),
        "tied_trained": case(4, tied=True, trained=True),
    }
    text = json.dumps(cases, default=np.ndarray.tolist, separators=(",", ":"))
    Path(__file__).with_suffix(".json").write_text(text + "\n")
