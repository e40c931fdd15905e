"""The audit: how much can one agent gain by leaving a given play, if everyone else keeps to it?

That gain is the play's exploitability, which results call its regret. For an agent of type θ,

    regret(θ) = max over bids b of  E[ max over responses of  U(θ, contract, response) ] − U₀(θ).

The expectation runs over the other agents and the mechanism's lots, which together with b decide
the contract. A response is whether to accept, an effort for each question, and the reports for each
batch of observations. U is the payment's certainty equivalent less the cost, and U₀ is what the
present play earns. Truthful play is a Bayes–Nash equilibrium if no type has any regret.

`exploitability.audit_play` proposes, measures and concludes.

1. Propose (`search`). It draws `types`, and finds the money at stake for each (`stakes`).
   `proposers.responses` solves the inner maximum, and `proposers.bids` the outer one. The result is
   an ordinary `Strategy`.
2. Measure (`measure`). That strategy and the present one meet the same fresh markets, in samples
   that grow only while the verdict is open (`budget`). No surrogate takes part in this.
3. Conclude (`gains`). With one error rate for all tests, the gain is confirmed to exceed the
   tolerance (`manipulable`), confirmed not to (`no-gain-found`), or neither (`inconclusive`).

Plain deviations in whole rounds of `play` check the payoff beforehand, and the search afterwards
(`market_check`). For truthful play the audit also asks which constraint fails by itself, whether
other bids tie with the true one (`ties`), and whether best responses lead away (`stability`).

An error in a proposer can miss a gain but cannot invent one, so the regret is a lower bound, and no
verdict says "proved". `conduct` and `words` say what a deviation does. Nothing here trains, or
shares an optimiser with the learners.

In shapes, n counts offers, P design points, E efforts and B bids. An axis of 1 is the agent's name.
"""
