"""Classification tasks whose labels a script changes, or whose classes it thins out."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from workloads import fashion_mnist, libsvm, sections

CONFUSED_CLASSES = 3


class Task(NamedTuple):
    """``features`` tell which classes are alike. Texts are rows of tokens, padded with 0."""

    X: Tensor
    y: Tensor
    test: tuple[Tensor, Tensor]
    model: Callable[[], nn.Module]
    features: Tensor
    rate: float
    epochs: int
    batch_size: int = 128

    @property
    def lengths(self) -> Tensor | None:
        return None if self.X.is_floating_point() else (self.X > 0).sum(1)

    def only(self, rows: Tensor) -> "Task":
        return self._replace(X=self.X[rows], y=self.y[rows], features=self.features[rows])


def dense_task(X: np.ndarray, names: np.ndarray, training: int, rate: float, epochs: int, scale_each: bool) -> Task:
    order, labels = np.random.default_rng(0).permutation(len(X)), np.unique(names, return_inverse=True)[1]
    rows, y = torch.from_numpy(X[order]).float(), torch.from_numpy(labels[order])
    rows = (rows - rows.mean(0)) / (rows.std(0).clamp(min=0.1) if scale_each else rows.std())

    def model() -> nn.Module:
        hidden = nn.Linear(rows.shape[1], 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
        return nn.Sequential(*hidden, nn.Linear(128, int(y.max()) + 1))

    test = rows[training:], y[training:]
    return Task(rows[:training], y[:training], test, model, rows[:training], rate, epochs)


def pictures() -> Task:
    X, y = fashion_mnist()
    return dense_task(X[:40_000], y[:40_000], 20_000, 2e-3, 15, scale_each=False)


def descriptions() -> Task:
    return dense_task(*sections(), 16_000, 1e-3, 15, scale_each=False)


def forest_cover() -> Task:
    X, y = libsvm("covtype_sample50k.bz2")
    return dense_task(X.toarray(), y, 25_000, 8e-3, 20, scale_each=True)


class TopLayer(nn.Module):
    """A BERT classifier whose lower layers are frozen. Its input is rows of places in their ``states``.

    The head reads the first token, so the top layer is computed for that token alone.
    """

    def __init__(self, states: Tensor, layer: nn.Module, classes: int) -> None:
        super().__init__()
        self.states, self.layer, self.head = states, copy.deepcopy(layer), nn.Linear(states.shape[1], classes)

    def forward(self, places: Tensor) -> Tensor:
        places = places[:, : int((places > 0).sum(1).max())]
        states, attention = F.embedding(places, self.states), self.layer.attention.self
        first, heads = states[:, 0].float(), (attention.num_attention_heads, -1)
        with torch.autocast("cpu"):
            # The keys' and values' matrices are applied once for each text, which is the same as for each token.
            queries = attention.query(first).unflatten(1, heads) * attention.attention_head_size**-0.5
            queries = torch.einsum("bhd,hdw->bhw", queries, attention.key.weight.unflatten(0, heads))
            shares = (queries @ states.mT).masked_fill(places[:, None] == 0, -torch.inf).softmax(2)
            values = torch.einsum("bhw,hdw->bhd", shares @ states, attention.value.weight.unflatten(0, heads))
            attended = self.layer.attention.output(values.flatten(1) + attention.value.bias, first)
            output = self.layer.output(self.layer.intermediate(attended), attended)
        return self.head(output)


def intents() -> Task:
    """Fine-tune the top layer of all-MiniLM-L6-v2. The five below run once for all, so that a run takes seconds."""
    import transformers

    from pretrained import ENCODER, banking77

    (texts, names), (more_texts, more_names) = banking77("train"), banking77("test")
    y = torch.from_numpy(np.unique(names + more_names, return_inverse=True)[1])
    encoder = transformers.AutoModel.from_pretrained(ENCODER, hidden_dropout_prob=0.0, add_pooling_layer=False)
    top, encoder.encoder.layer = encoder.encoder.layer[-1], encoder.encoder.layer[:-1]
    rows = transformers.AutoTokenizer.from_pretrained(ENCODER)(texts + more_texts)["input_ids"]
    lengths = torch.tensor([len(row) for row in rows])
    places = torch.arange(1, int(lengths.sum()) + 1).split(lengths.tolist())
    X = nn.utils.rnn.pad_sequence(places, batch_first=True)
    states = torch.zeros(int(X.max()) + 1, encoder.config.hidden_size, dtype=torch.bfloat16)
    with torch.no_grad(), torch.autocast("cpu"):
        for length in lengths.unique():
            alike = (lengths == length).nonzero()[:, 0]
            tokens = torch.tensor([rows[each] for each in alike])
            states[X[alike, :length]] = encoder(tokens).last_hidden_state.bfloat16()
    n, classes = len(texts), int(y.max()) + 1
    features = F.embedding_bag(X[:n], states, padding_idx=0).float()
    return Task(X[:n], y[:n], (X[n:], y[n:]), lambda: TopLayer(states, top, classes), features, 1e-3, 5)


TASKS = {"Fashion-MNIST": pictures, "sections": descriptions, "covtype": forest_cover, "banking77": intents}


def with_wrong_labels(task: Task, share: float, is_confused: bool, seed: int) -> tuple[Task, Tensor]:
    """Change a share of the labels, to any other class or to one of the nearest. Also return which were changed."""
    generator, classes = torch.Generator().manual_seed(seed), int(task.y.max()) + 1
    means = torch.stack([task.features[task.y == each].mean(0) for each in range(classes)])
    others = torch.cdist(means, means).nan_to_num(1e30).fill_diagonal_(torch.inf).argsort(1)
    choices = torch.randint(CONFUSED_CLASSES if is_confused else classes - 1, task.y.shape, generator=generator)
    is_wrong = torch.rand(len(task.y), generator=generator) < share
    return task._replace(y=torch.where(is_wrong, others[task.y, choices], task.y)), is_wrong


def with_rare_classes(task: Task, seed: int) -> tuple[Task, Tensor]:
    """Thin every fifth class to a hundredth of the largest one's examples, and at least 2. Also return them."""
    generator, sizes = torch.Generator().manual_seed(seed), task.y.bincount()
    rare, is_kept = torch.arange(2, len(sizes), 5), torch.ones(len(task.y), dtype=torch.bool)
    for each in rare:
        members = (task.y == each).nonzero()[:, 0]
        is_kept[members[torch.randperm(len(members), generator=generator)[max(int(sizes.max()) // 100, 2) :]]] = False
    return task.only(is_kept), rare
