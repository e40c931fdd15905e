"""The `id,amount` list that crowd platforms take for bulk bonuses."""

import pandas as pd

from cope_abm.errors import require
from cope_abm.files.tables import looks_like_formula, quoted
from cope_abm.live.crowd import listed

PLACES = 7  # of a cent; further digits are the noise of arithmetic
NOTABLE_ROUNDING = 0.05  # of the total


def bonus_list(payments: pd.DataFrame) -> pd.DataFrame:
    """Columns id and amount, in whole cents, for everyone who gets at least one."""
    cents = (100 * payments["payment"]).round(PLACES)
    fined = payments.loc[cents < 0, ["agent", "payment"]]
    owing = [f"'{name}' ({amount:.3g})" for name, amount in fined.itertuples(index=False)]
    require(
        not owing,
        f"a bonus cannot be negative, but these payments are: {listed(owing)}. No list is made, "
        "since dropping a fine would change the contract. The mechanism 'accuracy-bonus' never "
        "fines, if there is no decline_fee.",
    )
    amounts = (cents + 0.5) // 1 / 100  # half a cent goes to the agent
    table = pd.DataFrame({"id": payments["agent"], "amount": amounts})
    return table[amounts > 0].reset_index(drop=True)


def as_lines(bonuses: pd.DataFrame) -> str:
    """The list with no header. An id is never altered, so one that needs escaping is refused."""
    unsafe = [f"'{name}'" for name in bonuses["id"] if looks_like_formula(name)]
    require(
        not unsafe,
        f"a spreadsheet would run these ids as formulas, and a platform would not know them if "
        f"they were escaped: {listed(unsafe)}. No list is made. Check the ids, or pay from the "
        "table that --out writes.",
    )
    rows = bonuses.itertuples(index=False)
    return "".join(f"{quoted(name)},{amount:.2f}\n" for name, amount in rows)


def rounding_warnings(payments: pd.DataFrame, bonuses: pd.DataFrame) -> list[str]:
    exact, rounded = float(payments["payment"].sum()), float(sum(bonuses["amount"]))
    if abs(rounded - exact) <= NOTABLE_ROUNDING * exact:
        return []
    return [
        f"Rounding to cents takes the total from {exact:.3g} to {rounded:.2f}. Payments this small "
        "no longer give the mechanism's incentives: check the scenario's unit of money."
    ]
