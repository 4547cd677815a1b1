import torch

from tests.models import tensor
from torchcop.numerics.lbfgs import Outcome, minimise


def solve(function, start, limit=torch.inf):
    def objective(x, numbers):
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x, numbers)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    identity = torch.eye(2, dtype=torch.float64).expand(len(start), 2, 2)
    units, limits = tensor([1, 1]), tensor([limit, limit])
    return minimise(objective, start, identity, units=units, limits=limits, tolerance=1e-14)


def test_finds_each_rosenbrock_minimum_and_drops_finished_problems():
    targets, sizes = torch.linspace(-2, 2, 21, dtype=torch.float64), []

    def rosenbrock(x, numbers):
        sizes.append(len(numbers))
        return (targets[numbers] - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2

    solution = solve(rosenbrock, tensor([[-1.2, 1.0]] * 21))
    assert (solution.outcome == Outcome.MINIMUM).all()
    torch.testing.assert_close(solution.x, torch.stack([targets, targets**2], 1), rtol=0, atol=1e-5)
    assert sum(sizes) == solution.n_evaluations.sum() < 21 * len(sizes)


def test_each_kind_of_problem_gets_its_own_outcome():
    def problems(x, numbers):
        a, b = x.unbind(1)
        kinds = torch.stack([(a - 1) ** 2, torch.exp(-a), -a, a + torch.nan], dim=1)
        return kinds.gather(1, numbers[:, None])[:, 0] + b * b

    solution = solve(problems, tensor([[0.0, 1.0]] * 4), limit=60)
    expected = [Outcome.MINIMUM, Outcome.RUNAWAY, Outcome.OUT_OF_RANGE, Outcome.NOT_FINITE]
    assert solution.outcome.tolist() == expected
    assert solution.escaping.tolist() == [[False, False], [True, False], [True, False], [False] * 2]


def test_backs_out_of_a_region_with_no_value():
    solution = solve(lambda x, _: (x - x.log()).sum(1) * 50, tensor([[3.0, 0.2]]))
    torch.testing.assert_close(solution.x, tensor([[1, 1]]), rtol=0, atol=1e-6)
