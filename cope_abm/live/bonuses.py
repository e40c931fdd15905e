"""The list of bonuses in Prolific's form, and what earlier lists have paid."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.errors import require
from cope_abm.files.doubts import listed, named
from cope_abm.files.tables import looks_like_formula, quoted
from cope_abm.files.text import read_text

PLACES = 7  # of a cent; further digits are the noise of arithmetic
NOTABLE_ROUNDING = 0.05  # of the total
CURRENCIES = ("", "GBP", "USD")  # in which Prolific pays; the first is left unsaid


def whole_cents(amount: Any) -> Any:
    """Of a number or a column. Half a cent goes to the agent."""
    return (round(100 * amount, PLACES) + 0.5) // 1


def bonus_list(payments: pd.DataFrame, currency: str) -> pd.DataFrame:
    """Columns id and amount, in whole cents, for everyone who is owed at least one."""
    require(
        currency.upper() in CURRENCIES,
        f"Prolific pays in pounds or dollars, but the contracts are in {currency}. No list is "
        "made, since amounts are not converted. Pay from the table that --out writes.",
    )
    fined = payments.loc[(100 * payments["payment"]).round(PLACES) < 0, ["agent", "payment"]]
    owing = listed(f"'{name}' ({amount:.3g})" for name, amount in fined.itertuples(index=False))
    require(
        not owing,
        f"a bonus cannot be negative, but these payments are: {owing}. No list is made, since "
        "dropping a fine would change the contract. The mechanism 'accuracy-bonus' never fines, if "
        "there is no decline_fee.",
    )
    amounts = whole_cents(payments.get("owed", payments["payment"])) / 100
    table = pd.DataFrame({"id": payments["agent"], "amount": amounts})
    return table[amounts > 0].reset_index(drop=True)


def as_text(bonuses: pd.DataFrame) -> str:
    """Lines of `id,amount` with no header. An id is never altered."""
    unsafe = named(name for name in bonuses["id"] if looks_like_formula(name))
    require(
        not unsafe,
        "a spreadsheet would run these ids as formulas, and a platform would not know them if they "
        f"were escaped: {unsafe}. No list is made. Check the ids, or pay from the table that --out "
        "writes.",
    )
    return "".join(f"{quoted(name)},{sum_:.2f}\n" for name, sum_ in bonuses.itertuples(index=False))


def less_paid(payments: pd.DataFrame, lists: Sequence[Path]) -> pd.DataFrame:
    """With the columns `paid`, by the `lists` that were sent, and `owed`."""
    require(len({file.resolve() for file in lists}) == len(lists), "--paid names a list twice")
    cents = dict.fromkeys(map(quoted, payments["agent"]), 0)
    for file in lists:
        for number, line in enumerate(read_text(file).split("\n"), 1):
            match = re.fullmatch(r"(.+),(\d+(?:\.\d\d?)?)", line.strip())
            if match and match[1] in cents:
                cents[match[1]] += whole_cents(float(match[2]))
            else:
                require(
                    not line.strip(),
                    f"{file}, row {number}: {line[:80]!r} is not `id,amount` for an agent of these "
                    "contracts. Give --paid each list as --bonus-list wrote it.",
                )
    paid = pd.Series(cents.values(), payments.index)
    return payments.assign(paid=paid / 100, owed=(whole_cents(payments["payment"]) - paid) / 100)


def rounding_warnings(payments: pd.DataFrame) -> list[str]:
    exact, rounded = payments["payment"].sum(), whole_cents(payments["payment"]).sum() / 100
    return [
        f"Rounding to cents takes the total from {exact:.3g} to {rounded:.2f}. Payments this small "
        "no longer give the mechanism's incentives: check the scenario's unit of money."
    ] * bool(abs(rounded - exact) > NOTABLE_ROUNDING * exact)
