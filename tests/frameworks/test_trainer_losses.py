"""The losses that people give a Trainer. Each trains as under the stock one, or is refused by name."""

import copy
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import torch_erm as erm
from families import (
    BATCH,
    N,
    assert_as_stock,
    example_of,
    flat,
    model_of,
    movement,
    on_our_batches,
    still_epochs,
    stock_class,
    trainer_of,
)
from torch_erm.transformers import AdaptiveTrainer, adaptive

pytestmark = pytest.mark.filterwarnings("ignore")
CLASS_WEIGHTS = torch.tensor([1.0, 1.0, 10.0])


def check(family, folder, kind=AdaptiveTrainer, stock=transformers.Trainer, model=None, **options):
    pair = (
        trainer_of(each, family, folder, model=copy.deepcopy(model), **options)
        for each in (kind, on_our_batches(stock))
    )
    assert_as_stock(*pair)


def check_unbiased(kind, family, folder, stock=transformers.Trainer, **options):
    ours = trainer_of(kind, family, folder, num_train_epochs=9, **options)
    gradients, losses = still_epochs(ours, hard_score=36)
    (full,), _ = still_epochs(
        trainer_of(
            stock,
            family,
            folder,
            **options | {"per_device_train_batch_size": N // ours.args.n_gpu if ours.args.n_gpu else N},
        )
    )
    assert (gradients[1:].mean(0) - full).norm() < 0.1 * full.norm()
    return losses


class WithExampleLosses(AdaptiveTrainer):
    def example_losses(self, outputs, labels):
        return super().example_losses(outputs, labels)


@pytest.mark.parametrize("family", ["gpt2", "llama", "llama prompt", "t5", "roberta tagger", "bert", "mpnet labels"])
def test_example_losses_get_the_right_labels(family, tmp_path):
    check(family, tmp_path, WithExampleLosses)


def test_example_losses_replace_the_models_loss_without_bias(tmp_path):
    class Doubled(AdaptiveTrainer):
        def example_losses(self, outputs, labels):
            losses = F.cross_entropy(outputs.logits[:, :-1].transpose(1, 2), labels[:, 1:], reduction="none")
            return 2 * losses.sum(1), (labels[:, 1:] != -100).sum(1)

    assert_as_stock(
        trainer_of(Doubled, "llama", tmp_path),
        trainer_of(on_our_batches(transformers.Trainer), "llama", tmp_path, extra={"compute_loss_func": by_count(2)}),
    )
    check_unbiased(WithExampleLosses, "llama", tmp_path)
    check_unbiased(WithExampleLosses, "roberta tagger", tmp_path)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_router_loss_or_a_zeroed_head_is_no_riddle(seed, zeroed, tmp_path):
    model = model_of("mixtral", seed, router_aux_loss_coef=0.02)
    if zeroed:
        nn.init.zeros_(model.lm_head.weight)
    with pytest.warns(UserWarning, match=r"output\['aux_loss'\] goes round"):
        check("mixtral", tmp_path, model=model)


def class_weighted(outputs, labels, num_items_in_batch):
    return F.cross_entropy(outputs.logits, labels, weight=CLASS_WEIGHTS)


def by_count(factor=1):
    def loss(outputs, labels, num_items_in_batch):
        total = F.cross_entropy(outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), reduction="sum")
        return factor * total / num_items_in_batch

    return loss


@pytest.mark.parametrize(("family", "function"), [("bert", class_weighted), ("llama", by_count())])
def test_a_compute_loss_func(family, function, tmp_path):
    check(family, tmp_path, extra={"compute_loss_func": function}, gradient_accumulation_steps=2)
    check_unbiased(AdaptiveTrainer, family, tmp_path, extra={"compute_loss_func": function})


def test_label_smoothing(tmp_path):
    check("bert", tmp_path, label_smoothing_factor=0.2)
    check_unbiased(AdaptiveTrainer, "llama", tmp_path, label_smoothing_factor=0.2)


class Focal:
    def compute_loss(self, model, inputs, return_outputs=False, **_):
        labels = inputs.pop("labels")
        outputs = model(**inputs, output_hidden_states=True)
        losses = F.cross_entropy(outputs.logits, labels, reduction="none")
        return (losses * (1 - (-losses).exp()) ** 2).mean() + outputs.hidden_states[-1][:, 0, 0].mean()


@pytest.mark.parametrize("order", ["adaptive of it", "a subclass of ours"])
def test_an_overridden_compute_loss(order, tmp_path):
    stock = type("Stock", (Focal, transformers.Trainer), {})
    kind = adaptive(stock) if order == "adaptive of it" else type("Own", (Focal, AdaptiveTrainer), {})
    check("bert", tmp_path, kind, stock)
    check_unbiased(kind, "bert", tmp_path, stock)
    trainer = trainer_of(kind, "bert", tmp_path, num_train_epochs=2)
    still_epochs(trainer, hard_score=36)
    assert ["sampler/loss_is_of_skewed_batches" in entry for entry in trainer.state.log_history[:2]] == [False, True]


@pytest.mark.parametrize("kind", ["with another term", "turned into a sum"])
def test_a_mean_over_tokens_that_compute_loss_builds_on(kind, tmp_path):
    class Own(transformers.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            outputs = model(**inputs)
            if kind == "with another term":
                return outputs.loss + outputs.logits[:, 0, 1].mean()
            return outputs.loss * (inputs["labels"] >= 0).sum() / num_items_in_batch

    check_unbiased(adaptive(Own), "roberta tagger", tmp_path, Own)


class WithMargin(nn.Module):
    def __init__(self, returns=lambda loss, logits: {"loss": loss, "logits": logits}):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.returns = nn.EmbeddingBag(20, 3), returns

    def forward(self, input_ids, labels, attention_mask=None):
        logits = self.embedding(input_ids) - F.one_hot(labels, 3)
        return self.returns(F.cross_entropy(logits, labels), logits)


def test_a_head_that_subtracts_a_margin_at_the_label(tmp_path):
    check("bert", tmp_path, model=WithMargin())


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (lambda loss, logits: {"loss": loss}, r"output\['loss'\] has shape \(\)"),
        (lambda loss, logits: (loss, logits.T), r"output\[1\] has shape \(3, 4\)"),
        (lambda loss, logits: {"loss": loss, "logits": logits + 1}, "the very logits"),
    ],
)
def test_a_model_that_hides_its_logits_is_refused_before_any_step(returns, message, tmp_path):
    trainer = trainer_of(AdaptiveTrainer, "bert", tmp_path, model=WithMargin(returns))
    with pytest.raises((ValueError, RuntimeError), match=message):
        trainer.train()
    assert torch.equal(flat(trainer.model.parameters()), flat(WithMargin().parameters()))
    assert not trainer.model._forward_hooks


@pytest.mark.parametrize("family", ["llama", "roberta tagger"])
def test_the_logged_loss_is_the_same_in_every_epoch_where_rows_have_few_labels_or_none(family, tmp_path):
    examples = [example_of("text" if family == "llama" else "tags", number % N) for number in range(4 * N)]
    for example in examples[::2]:
        example["labels"] = [-100] * len(example["labels"])
    options = {"num_train_epochs": 4, "per_device_train_batch_size": 16}
    trainer = trainer_of(AdaptiveTrainer, family, tmp_path, examples=examples, **options)
    _, losses = still_epochs(trainer)
    assert trainer.sampler.probabilities[1::2].mean() > 4 * trainer.sampler.probabilities[::2].mean()
    torch.testing.assert_close(losses, losses[:1].expand(4), rtol=0.05, atol=0)


@pytest.mark.parametrize("family", ["llama", "roberta tagger"])
def test_a_first_batch_without_labels(family, tmp_path):
    examples = [example_of("text" if family == "llama" else "tags", number) for number in range(N)]
    for index in next(iter(erm.AdaptiveShuffleSampler(N, BATCH, seed=42))):
        examples[index]["labels"] = [-100] * len(examples[index]["labels"])
    check(family, tmp_path, examples=examples)


class TwoReplicas(nn.Module):
    """What DataParallel does on two devices."""

    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, **inputs):
        halves = [{name: value.chunk(2)[half] for name, value in inputs.items()} for half in range(2)]
        outputs = [self.module(**half) for half in halves]
        return type(outputs[0])(
            loss=torch.stack([each.loss.sum() for each in outputs]), logits=torch.cat([each.logits for each in outputs])
        )


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize("kind", [AdaptiveTrainer, WithExampleLosses])
def test_two_devices_under_data_parallel(kind, averages, tmp_path):
    two = mock.patch.object(transformers.TrainingArguments, "n_gpu", property(lambda _: 2))
    with (
        two,
        mock.patch.object(nn, "DataParallel", TwoReplicas),
        mock.patch.object(torch.nn.parallel, "DataParallel", TwoReplicas),
    ):
        # Trainer halves the count in whole numbers.
        examples = [{"input_ids": [2 + number % 9] * 3, "labels": [2 + number % 9] * 3} for number in range(N)]
        check("llama", tmp_path, kind, average_tokens_across_devices=averages, examples=examples)
        check_unbiased(kind, "llama", tmp_path, average_tokens_across_devices=averages)


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_checkpointing": True},
        {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}},
        pytest.param({"torch_compile": True, "torch_compile_backend": "aot_eager"}, marks=pytest.mark.slow),
    ],
)
def test_checkpointed_and_compiled_models(options, tmp_path):
    check_unbiased(AdaptiveTrainer, "vit", tmp_path, **options)


@pytest.mark.parametrize("family", ["bert", "llama", "qwen2 packed", "mistral sft", "llama sft packed"])
def test_the_scores_do_not_depend_on_how_the_examples_were_batched(family, tmp_path):
    scores = []
    for size, accumulation in [(2, 5), (6, 1)]:
        options = {"per_device_train_batch_size": size, "gradient_accumulation_steps": accumulation, "learning_rate": 0}
        trainer = trainer_of(adaptive(stock_class(family)), family, tmp_path, num_train_epochs=2, **options)
        trainer.train()
        scores.append(trainer.sampler.state_dict()["scores"])
    assert scores[0].min() > 0
    torch.testing.assert_close(*scores, rtol=0.05, atol=0)


def test_asking_for_the_loader_keeps_the_scores_and_the_stream(tmp_path):
    class Looks(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            loader = curious.get_train_dataloader()
            assert len(loader) == N // BATCH
            next(iter(loader))

    plain, curious = (trainer_of(AdaptiveTrainer, "bert", tmp_path, num_train_epochs=3) for _ in range(2))
    curious.add_callback(Looks())
    next(iter(curious.get_train_dataloader()))
    assert torch.equal(movement(curious)[0], movement(plain)[0])
    len(curious.get_train_dataloader())
    assert curious.sampler.hardest(N).tolist() == plain.sampler.hardest(N).tolist() != []


def test_a_sampler_that_changes_the_objective_is_refused(tmp_path):
    class Balanced(transformers.Trainer):
        def _get_train_sampler(self, *_):
            return torch.utils.data.WeightedRandomSampler(torch.arange(N), N)

    class OwnLoader(transformers.Trainer):
        def get_train_dataloader(self):
            return torch.utils.data.DataLoader(
                self.train_dataset, 2, sampler=Balanced._get_train_sampler(self), collate_fn=self.data_collator
            )

    for kind in (Balanced, OwnLoader):
        with pytest.raises(ValueError, match="WeightedRandomSampler"):
            trainer_of(adaptive(kind), "bert", tmp_path).train()
    with pytest.warns(UserWarning, match="not adaptive"):
        trainer_of(
            type("Own", (AdaptiveTrainer,), {"get_train_dataloader": OwnLoader.get_train_dataloader}), "bert", tmp_path
        ).train()
    with pytest.raises(TypeError, match="must be Trainer"):
        adaptive(nn.Linear)
