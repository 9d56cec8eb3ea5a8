"""Draw the README's picture. Run `python -m tools.draw_readme`."""

from pathlib import Path

import matplotlib.pyplot as plt

import coxjax as cj

PICTURE = Path(__file__).parents[1] / "docs" / "lung.png"

if __name__ == "__main__":
    lung = cj.datasets.load("lung")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.2), layout="constrained")
    curves = cj.survfit("Surv(time, status) ~ sex", lung)
    curves.plot(left, labels=["Men", "Women"], ticks=[0, 250, 500, 750, 1000], at_risk=True)
    left.set_xlabel("Days")
    fit = cj.coxph("Surv(time, status) ~ age + sex + ph.ecog", lung)
    fit.plot_forest(right, labels={"age": "Age, a year", "sex": "Female", "ph.ecog": "ECOG score"})
    figure.savefig(PICTURE, dpi=90)
