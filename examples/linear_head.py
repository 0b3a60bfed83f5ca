"""A linear head on the features of a frozen network, trained with no learning rate to tune."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_erm as erm

torch.manual_seed(0)
points = torch.randn(2000, 2)
rings = torch.bucketize(points.norm(dim=1), torch.tensor([0.9, 1.5]))

# Stands in for a pretrained backbone. Its features must be the same each time, so they are computed once.
backbone = nn.Sequential(nn.Linear(2, 64), nn.ReLU()).eval()
with torch.no_grad():
    features = backbone(points)

problem = erm.Problem(features, rings, loss="multinomial", l2=3e-3)
head = nn.Linear(problem.num_features, problem.num_outputs)
optimizer = erm.DFSDCA.for_problem(head.parameters(), problem, batch_size=64, precondition=True)
loader = DataLoader(erm.Indexed(TensorDataset(features, rings)), batch_sampler=optimizer.sampler)

for epoch in range(8):
    for draw, (x, target) in loader:
        optimizer.zero_grad()
        F.cross_entropy(optimizer.track(head(x), draw), target).backward()
        optimizer.step()
    print(f"epoch {epoch}: objective {optimizer.objective():.5f}, at most {optimizer.gap():.1e} above the optimum")

accuracy = float((head(features).argmax(1) == rings).float().mean())
print(f"accuracy {accuracy:.1%}")
