"""A queue of connection requests. Read `offers.py` first, which lists the steps by which one is answered.

- What is asked: `requests`, `places`.
- What a request finds in place: `network`, `tolerated`, `grants`.
- How much fits: `checks`, `room`, `beyond_power_flow`, `reinforcing`.
- In and out: `run`, `reporting`.
"""
