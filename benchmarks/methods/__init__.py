"""The methods of the paper's Table 1, side by side. The figures are in docs/benchmarks.md.

Each of ten agents on a ring has its own tilted sum of softplus terms, which is Lipschitz, smooth
and strongly convex on bounded sets. Only their mean is least at the known optimum, where its value
is 1. Runs are in float32 and start at 0. Methods that project stay within 2 of the start, which
also limits their radius; the others may query anywhere.

A query is one value of one agent's function. A gradient counts as one query too, with noise σ on
each entry. Each number that is sent counts as four bytes. A centralized method sends each query
point to all agents and gets a value from each.

Each entry of the table takes the best of 180 candidates on 8 other problems: 10 learning rates × 6
query radii × 3 schedules. First-order methods have no radius and get 60 learning rates. The rate
and the radius decay with the powers (0, 0), (0.5, 0) or (1, 0.25). For 1P-DSGT, whose g is not
divided by γ, the last is the paper's (0.75, 0.25). Several noise-free entries sit at the grid's
smallest radius, 0.01, whose bias is what limits the (d+1)-point method.
"""
