def simulate(gain, seed=3):
    return [gain, seed]
