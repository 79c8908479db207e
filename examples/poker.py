"""Kuhn's poker in sequence form. The first player loses 1/18 a hand.

With card c the first player's sequences are 1 + 4c + (check, bet, check-fold, check-call), and the
second's are 1 + 4c + (check, bet) after a check and (fold, call) after a bet.
"""

from itertools import permutations

import numpy as np

import jaxsaddle as js
from jaxsaddle.sets import Constraints, NonNegative

LOSS = np.zeros((13, 13))
for a, b in permutations(range(3), 2):
    win = np.sign(a - b)
    for p, q, gain in (0, 0, win), (2, 1, -1), (3, 1, 2 * win), (1, 2, 1), (1, 3, 2 * win):
        LOSS[1 + 4 * a + p, 1 + 4 * b + q] -= gain / 6


def first(x):
    check, bet, fold, call = x[1:].reshape(3, 4).T
    return x[0] - 1, check + bet - x[0], fold + call - check


def second(y):
    check, bet, fold, call = y[1:].reshape(3, 4).T
    return y[0] - 1, check + bet - y[0], fold + call - y[0]


def solve():
    X, Y = (NonNegative() & Constraints(eq=flow) for flow in (first, second))
    return js.solve(lambda x, y: x @ LOSS @ y, np.zeros(13), np.zeros(13), X, Y)


if __name__ == "__main__":
    sol = solve()
    print(f"The loss is {sol.value:.6f}. Chances to bet with each card:", sol.x[2::4].round(3))
