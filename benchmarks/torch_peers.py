"""The peers in PyTorch. `python torch_peers.py JOB FILE` replaces the arrays in FILE by the job's results."""

import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch


def traces(w0, b0, w1, b1, x, y, products, runs):
    """Each estimator of curvlinops on the Hessian of the classifier. x and y are stacks of batches."""
    import curvlinops

    model = torch.nn.Sequential(torch.nn.Linear(*w0.shape), torch.nn.Tanh(), torch.nn.Linear(*w1.shape))
    for parameter, value in zip(model.parameters(), (w0.T, b0, w1.T, b1), strict=True):
        parameter.data = value.contiguous()
    batches = list(zip(x, y.long(), strict=True))
    H = curvlinops.HessianLinearOperator(
        model, torch.nn.CrossEntropyLoss(), list(model.parameters()), batches, check_deterministic=False
    )
    results = {}
    for name in ("hutchinson_trace", "hutchpp_trace", "xtrace"):
        values, seconds = [], []
        for _ in range(runs):
            start = time.perf_counter()
            values.append(float(getattr(curvlinops, name)(H, int(products))))
            seconds.append(time.perf_counter() - start)
        results[name] = np.array([values, seconds])
    return results


def gaussian_process(x, y, x_new, start, rates, betas):
    """Adam on GPyTorch's likelihood, and predictions by its Cholesky factorization."""
    import gpytorch

    class Matern(gpytorch.kernels.MaternKernel):
        def covar_dist(self, a, b, diag=False, **_):
            # The usual expansion of the square cancels, and leaves no definite matrix in float32.
            direct = "donot_use_mm_for_euclid_dist"
            return (a - b).norm(dim=-1) if diag else torch.cdist(a, b, compute_mode=direct)

    def logarithm():
        return gpytorch.constraints.Positive(torch.exp, torch.log)

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=logarithm()))
            shape = Matern(1.5, ard_num_dims=x.shape[1], lengthscale_constraint=logarithm())
            self.kernel = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=logarithm())
            shape.lengthscale, self.kernel.outputscale, self.likelihood.noise = start[:-2], *start[-2:]

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    began, model = time.perf_counter(), Model()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), betas=betas.tolist())
    with gpytorch.settings.max_preconditioner_size(300):
        for rate in rates.tolist():
            optimizer.param_groups[0]["lr"] = rate
            optimizer.zero_grad()
            (-likelihood(model(x), y)).backward()
            optimizer.step()
    with gpytorch.settings.max_cholesky_size(math.inf), torch.no_grad():
        found = model.eval()(x_new)
        mean, variance = found.mean, found.variance + model.likelihood.noise
    return {"mean": mean.numpy(), "variance": variance.numpy(), "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    job, path = globals()[sys.argv[1]], Path(sys.argv[2])
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    with np.load(path) as stored:
        arrays = {name: torch.from_numpy(array) for name, array in stored.items()}
    np.savez(path, **job(**arrays))
