"""One pass through each part that leans on another library's insides, with XLA's optimisations on.

test_quick.py runs this script. CI also runs it from the wheel, on the lowest and on the newest
versions of the dependencies.
"""

import io
import warnings

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse

import jaxsaddle as js
from jaxsaddle.interop.cvxpy import JaxSaddle

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error", js.ConvergenceWarning)
warnings.filterwarnings("error", "L is solved as written")
close = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5)


# Kinks, one in a loop, a constraint and a derivative: each entry of x is half the budget.
def shrunk(budget):
    add = lambda total, v: (total + (v - 1) ** 2 + jax.nn.relu(2 * v - 4), None)
    f = lambda x: jax.lax.scan(add, 0.0, x)[0]
    return js.minimize(f, np.zeros(2), ineq=lambda x: jnp.linalg.norm(x, 1) - budget).x[0]


close(jax.jvp(shrunk, (0.6,), (1.0,)), (0.3, 0.5))

# Newton steps, and a run that is saved on the way.
A = np.exp(-(((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 15)) / 0.15) ** 2))
b = A @ (np.arange(15) % 3) + 0.01 * np.sin(np.arange(40) ** 2)
begin = lambda: js.init(
    lambda x, y: jnp.sum((A @ x - b) ** 2), np.zeros(15), None, js.sets.NonNegative()
)
js.save(file := io.BytesIO(), js.step(begin(), 20))
file.seek(0)
close(js.step(js.load(file, begin()), 10_000).solution.x, scipy.optimize.nnls(A, b)[0])

x = cvxpy.Variable(2, nonneg=True)
rows = scipy.sparse.csr_array([[1, 1], [1, 3]]) @ x <= np.array([4, 6])
close(cvxpy.Problem(cvxpy.Maximize(x[0] + 2 * x[1]), [rows]).solve(solver=JaxSaddle()), 5)

optimizer, params = js.minimax(optax.sgd(0.1)), (jnp.ones(()), jnp.zeros(()))
grads = jax.grad(lambda p: p[0] ** 2 + p[1] * p[0])(params)
close(optimizer.update(grads, optimizer.init(params), params)[0][0], -0.2)

print("Passed on JAX", jax.__version__, "from", js.__path__[0])
