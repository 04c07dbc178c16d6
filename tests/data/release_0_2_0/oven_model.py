"""The code that oven.toml names. Its journal holds a digest of this file, so leave it as it is."""


def simulate(kp, ti, mode, td, load, gain, lag, ambient):
    push = kp * gain * (1 + 0.1 * (mode == "firm"))
    return {
        "iae": (ti + td) / (10 * push) + load / ambient,
        "overshoot": 0.15 * push * lag / ti,
        "margin": 1 - 0.08 * push,
    }


def rig(**x):
    return simulate(**x, gain=0.62, lag=150, ambient=20)


def allowed(kp, ti, **others):
    return ti >= 8 * kp
