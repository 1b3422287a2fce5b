"""A household's place in the order of wealth, from what it owns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calib.trial.families import Floats

_GROUPS = {
    2: ("poorer half", "richer half"),
    3: ("poorest third", "middle third", "richest third"),
    4: ("poorest quarter", "second quarter", "third quarter", "richest quarter"),
    5: ("poorest fifth", "second fifth", "middle fifth", "fourth fifth", "richest fifth"),
}


def asset_index(
    amounts: Mapping[str, Floats], indicators: Mapping[str, Floats]
) -> tuple[Floats, pd.Series, float]:
    """The first principal component, its loadings, and the share of variance that it explains.

    It is signed so that more of the `amounts` is richer; `indicators` of categories have no such
    direction. A gap counts as the item's mean, and someone with nothing but gaps has no index.
    """
    items = pd.DataFrame({**amounts, **indicators})
    scaled = ((items - items.mean()) / items.std(ddof=0)).fillna(0).to_numpy()
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    loadings = axes[:, -1] * (1 if axes[: len(amounts), -1].sum() >= 0 else -1)
    # Summed in one order for every row, so that households with the same assets tie exactly.
    index = np.where(items.isna().all(axis=1), np.nan, (scaled * loadings).sum(axis=1))
    return index, pd.Series(loadings, items.columns), float(variances[-1] / variances.sum())


def fractional_ranks(wealth: Floats) -> Floats:
    """Mid-point ranks from 0 to 1. People who tie share their mean rank."""
    ranks = pd.Series(wealth).rank()
    return ((ranks - 0.5) / ranks.count()).to_numpy()


def wealth_groups(ranks: Floats, count: int) -> pd.Categorical:
    codes = np.nan_to_num(np.floor(ranks * count), nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, list(_GROUPS[count]))
