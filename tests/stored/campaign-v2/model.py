def simulate(soil, forcing):
    return {"clay": 2, "sand": 10}[soil] * forcing[:, 0]
