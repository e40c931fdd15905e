"""The audit: how much can one agent gain by leaving a given play, if everyone else keeps to it?

That gain is the play's exploitability, which results call its regret. For an agent of type θ,

    regret(θ) = max over bids b of  E[ max over responses of  U(θ, contract, response) ] − U₀(θ).

The expectation runs over the other agents and the mechanism's randomness, which together with b
decide the contract. A response is whether to accept, an effort q, and a report for each
observation. U is the payment's certainty equivalent less the cost C(q, θ), and U₀ is what the
present play earns. Truthful play is a Bayes–Nash equilibrium if no type has any regret. The
mechanism is then incentive compatible and, since declining is a response, individually rational.

`exploitability.audit_play` takes these steps.

1. Check the evaluator (`verdict.market_check`). Plain deviations are played in the Mesa model. The
   fastest way to compute payoffs that predicts their payments is used from here on.
2. Sample types (`sampling.types`), and measure the money at stake for each (`sampling.stakes`).
   The tolerance is a small share of that.
3. Solve the inner maximum (`responders`). Under the plain score it has a closed form. Otherwise the
   payment is integrated for a few hundred contracts, and a regression serves as a surrogate for all
   others.
4. Solve the outer maximum (`bid_search`): a grid over all bids, refined around the best.
5. Measure (`best_deviation`, with `sampling.sample`). The deviation that steps 3 and 4 chose and
   the present play meet the same fresh markets. No surrogate takes part in this.
6. Judge (`verdict.gains`). With one error rate for all tests, the gain is confirmed to exceed the
   tolerance (`manipulable`), confirmed not to (`no-gain-found`), or neither (`inconclusive`).
   The search tries one rule for all questions, so a batch is cleared only if its pay has a form
   for which that is best (`verdict.batch_form`).
7. For truthful play, also find which incentive or participation constraint fails by itself, whether
   other bids tie with the true one (`verdict.ties`), and whether best responses lead away from it
   (`verdict.stability`).

Steps 3 and 4 only propose. An error there can miss a gain but cannot invent one, so the regret is a
lower bound, and no verdict says "proved". `budget` holds the sizes of all samples, and `words`
turns the findings into sentences. Nothing here trains, or shares an optimiser with the learners.

In shapes, n counts offers, each a row, and B counts bids. The last axis of 1 is the agent's name.
"""
