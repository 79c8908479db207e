"""Find three tones among 32 frequencies from 16 samples: basis pursuit with complex amplitudes."""

import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from jaxsaddle.sets import L1, Constraints

TIMES = np.random.default_rng(0).choice(32, 16, replace=False)
TONES = np.zeros(32, complex)
TONES[[3, 11, 24]] = 1, 2j, 1 - 1j
SAMPLES = np.fft.ifft(TONES)[TIMES]


def solve():
    X = L1() & Constraints(eq=lambda z: jnp.fft.ifft(z)[TIMES] - SAMPLES)
    return js.solve(lambda z, _: 0.0, np.zeros(32, complex), None, X)


if __name__ == "__main__":
    amplitudes = solve().x
    print({int(k): complex(amplitudes[k].round(4)) for k in np.flatnonzero(amplitudes)})
