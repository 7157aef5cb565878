class K:
    rho0 = 0.1
    sigma = 0.7
    eta = 0.1
    trust = 0.3
    fast = 0.03
    slow = 0.25
    grow = 6.0
    strikes = 3
    tries = 10
    eta_rho = 0.3
    gam = 1.0
    decay = 0.7
    wild = 100.0
    first = 8
    rent = 0.7
    acc = 0.5
    easy = 4
