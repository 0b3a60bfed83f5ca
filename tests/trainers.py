"""Tiny runs of Hugging Face's and Lightning's real Trainers."""

import os
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_erm as erm
from cases import small_data

os.environ["HF_HUB_OFFLINE"] = "1"
N = 48


def parts_for(task):
    import datasets
    import tokenizers
    import transformers

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(word): word for word in range(20)}, "1"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0")
    rng = np.random.default_rng(0)
    rows = [rng.integers(2, 20, rng.integers(3, 9)).tolist() for _ in range(N)]
    columns = {"input_ids": rows, "unused": ["text"] * N}
    torch.manual_seed(0)
    if task == "causal":
        config = transformers.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=1, n_positions=8)
        model, collator = (
            transformers.GPT2LMHeadModel(config),
            transformers.DataCollatorForLanguageModeling(tokenizer, False),
        )
    else:
        labels = {"classes": [row[0] % 3 for row in rows], "regression": [row[0] / 9 for row in rows]}
        columns["label"] = labels.get(task) or [[row[0] % 2 * 1.0, row[1] % 2 * 1.0, 1.0] for row in rows]
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
        config = transformers.BertConfig(vocab_size=20, num_labels=1 if task == "regression" else 3, **sizes)
        model, collator = (
            transformers.BertForSequenceClassification(config),
            transformers.DataCollatorWithPadding(tokenizer),
        )
    dataset = datasets.Dataset.from_dict(columns)
    return {"model": model, "data_collator": collator, "train_dataset": dataset, "eval_dataset": dataset}


def trainer_for(task, folder, kind=None, compute_loss_func=None, **options):
    import transformers

    settings = {"per_device_train_batch_size": 4, "num_train_epochs": 3, "learning_rate": 0.03, "save_strategy": "no"}
    arguments = transformers.TrainingArguments(
        str(folder), use_cpu=True, report_to=[], disable_tqdm=True, **settings | options
    )
    return (kind or erm.transformers.AdaptiveTrainer)(
        args=arguments, compute_loss_func=compute_loss_func, **parts_for(task)
    )


def weights_of(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def fit_lightning(kind, workers, is_stateful, folder, checkpoint=None, rank=0, world_size=1):
    import lightning
    from torchdata.stateful_dataloader import StatefulDataLoader

    X, y = map(torch.tensor, small_data(n=N))
    sampler = kind(N, 8 // world_size, seed=0, rank=rank, world_size=world_size)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.model = torch.nn.Linear(7, 2).double()

        def training_step(self, batch):
            draw, (x, target) = batch
            losses = F.cross_entropy(self.model(x), target, reduction="none")
            sampler.update(draw, losses)
            return draw.mean(losses)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    saving = lightning.pytorch.callbacks.ModelCheckpoint
    callbacks = [erm.lightning.SamplerCallback()]
    if checkpoint is None:
        callbacks += [
            saving(folder, "{step}", save_top_k=-1, every_n_train_steps=1),
            saving(folder, "{epoch}", save_top_k=-1),
        ]
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": checkpoint is None}
    place = {"accelerator": "cpu", "devices": world_size, "strategy": "ddp" if world_size > 1 else "auto"}
    logger = lightning.pytorch.loggers.CSVLogger(folder, version=checkpoint or "unbroken")
    trainer = lightning.Trainer(
        max_epochs=4, callbacks=callbacks, logger=logger, use_distributed_sampler=False, **place, **quiet
    )
    loader = (StatefulDataLoader if is_stateful else DataLoader)(
        erm.Indexed(TensorDataset(X, y)), batch_sampler=sampler, num_workers=workers
    )
    trainer.fit(module := Module(), loader, ckpt_path=checkpoint and Path(folder, f"{checkpoint}.ckpt"))
    return weights_of(module).tolist()
