"""Find US recessions, without labels, in statsmodels' macro data. Saves recessions.png."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from statsmodels.datasets import macrodata

from skstate import JumpFilter

macro = macrodata.load_pandas().data
macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q")
X = pd.DataFrame({"growth": 100 * np.log(macro.realgdp).diff(), "unemployment": macro.unemp.diff()})

model = JumpFilter(n_regimes=2, inference="smooth", random_state=0).fit(X)
slump = pd.Series(model.predict_regime_proba(X)[:, 0], X.index)  # regimes rise with growth
print(pd.DataFrame(model.params_["observation_offset"], ["slump", "expansion"], X.columns).round(2))
print("Slumps begin in", ", ".join(map(str, slump.index[(slump > 0.5) & ~(slump.shift() > 0.5)])))

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes, dates = figure.subplots(), X.index.to_timestamp()
axes.plot(dates, X.growth, color="black", lw=1)
axes.set_ylabel("GDP growth (%)")
shade = axes.twinx()
shade.fill_between(dates, slump, alpha=0.3, lw=0)
shade.set(ylim=(0, 1), ylabel="probability of a slump")
figure.savefig("recessions.png", dpi=110)
