"""Best responses to a contract: whether to accept, how hard to work and what to report.

`response.py` has the interface. `closed_form.py` serves the plain score, and `numerical.py` any
other payment, with the help of the remaining modules.
"""
