"""Short searches that propose deviations. None judges, so a mistake only misses a gain.

`responses` finds the best response to each contract. Unless that has a closed form, it asks the
proposers below for styles of working, values them at some `design_points` on the `bench`, and
carries those values to all other contracts (`local_regression`, `responders`).

- `leans`: a smooth bias of numbers, which may look at the position and at the whole batch.
- `report_search`: jumps of a number to a tip, a window or a rival's answer.
- `labels`: the exact best reports on labels, from `pay_tables`.
- `spreads`: uneven effort, unless `batch_form` shows that the pay is a sum of like terms.
- `planner`: reports that are planned anew for each batch, under any other pay.

`bids` then finds each type's best bid, with a closer look at any `jumps` in the contracts. Bids
and responses together are a `proposal`. `plain` is a fixed set of deviations, without a search.
"""
