"""Priority in Lightning, Accelerate and the Trainer, each against a plain loop and through its own checkpoints."""

import importlib
import re
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from tests.optim.fitting import STEPS, Model, adam, assert_same, batches, loop
from torchbilevel.optim import Lexicographic, Priority

# The frameworks give advice on workers, loggers and each other's versions. A warning of Priority's is still an error.
pytestmark = pytest.mark.filterwarnings("ignore", "error:Priority")


def framework(name):
    """Imported by the test that needs it, since each takes seconds."""
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(name)


def lightning_module(calls, optimizer=adam):
    class Module(framework("lightning").LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model(calls)

        def training_step(self, batch):
            loss = self.model(*batch)
            self.log_dict(self.model.priority.metrics(), batch_size=8)
            return loss

        def validation_step(self, batch):
            return self.model(*batch)

        def configure_optimizers(self):
            return optimizer(self)

    return Module()


def lightning_fit(module, folder, epochs, resume=None):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = framework("lightning").Trainer(
        accelerator="cpu", precision=64, max_epochs=epochs, accumulate_grad_batches=2, default_root_dir=folder, **quiet
    )
    loader = DataLoader(batches(), batch_size=None)
    trainer.fit(module, loader, DataLoader(batches(2), batch_size=None), ckpt_path=resume)
    return trainer


def test_lightning_with_accumulation_validation_and_a_resume(tmp_path):
    first = lightning_fit(lightning_module(2 * STEPS), tmp_path, epochs=1)
    module = lightning_module(2 * STEPS)
    second = lightning_fit(module, tmp_path, epochs=2, resume=first.checkpoint_callback.best_model_path)
    assert_same(module.model, loop(Model(2 * STEPS), 2 * batches(), accumulated=2))
    assert second.logged_metrics["weight"].item() == pytest.approx(module.model.priority.weight.item())


def test_lexicographic_in_lightning_points_to_priority(tmp_path):
    with pytest.raises(RuntimeError, match=r"Lightning.*use torchbilevel.optim.Priority"):
        lightning_fit(lightning_module(STEPS, lambda module: Lexicographic(adam(module))), tmp_path, epochs=1)


@pytest.fixture
def accelerate():
    yield framework("accelerate")
    framework("accelerate.state").AcceleratorState._reset_state(reset_partial_state=True)


def accelerated(accelerate, data, optimizer=adam, resume=None):
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), Model()
    model, optimizer = accelerator.prepare(model, optimizer(model))
    if resume:
        accelerator.load_state(resume)
    for inputs, targets in data:
        with accelerator.accumulate(model):
            accelerator.backward(model(inputs, targets))
            optimizer.step()
            optimizer.zero_grad()
    return accelerator, model


def test_accelerate_with_accumulation_and_a_resume(accelerate, tmp_path):
    accelerated(accelerate, batches()[:10])[0].save_state(tmp_path)
    _, model = accelerated(accelerate, batches()[10:], resume=tmp_path)
    assert_same(model, loop(Model(), batches(), accumulated=2))


def test_lexicographic_in_accelerate_points_to_priority(accelerate):
    with pytest.raises(RuntimeError, match=r"Accelerate.*use torchbilevel.optim.Priority"):
        accelerated(accelerate, batches(), lambda model: Lexicographic(adam(model)))


TOKENS = torch.randint(20, (4 * STEPS, 6), generator=torch.Generator().manual_seed(0))


def language_model():
    transformers, peft = framework("transformers"), framework("peft")
    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "n_positions": 6, "n_embd": 8, "n_layer": 1, "n_head": 2, "use_cache": False}
    dropout = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
    base = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **dropout))
    base.priority = Priority(3.1, total_steps=STEPS)
    lora = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True, modules_to_save=["priority"])
    return peft.get_peft_model(base, lora)


def language_loss(model, tokens):
    outputs = model(input_ids=tokens, labels=tokens)
    return model.priority(outputs.loss, outputs.logits.square().mean())


@pytest.mark.usefixtures("accelerate")
def test_the_trainer_with_lora_accumulation_checkpointing_and_a_resume(tmp_path):
    transformers = framework("transformers")

    page, names = (Path(__file__).parents[2] / "docs/priority.md").read_text("utf-8"), {"transformers": transformers}
    exec(re.search(r"^class Trainer\(.*?(?=^```)", page, re.DOTALL | re.MULTILINE)[0], names)

    class Trainer(names["Trainer"]):
        def _get_train_sampler(self, *_):
            return torch.utils.data.SequentialSampler(self.train_dataset)

    def fit(resume=None):
        arguments = transformers.TrainingArguments(
            str(tmp_path), use_cpu=True, num_train_epochs=1, per_device_train_batch_size=4, save_steps=5,
            gradient_accumulation_steps=2, gradient_checkpointing=True, optim="sgd", learning_rate=1.0,
            lr_scheduler_type="constant", max_grad_norm=0.0, report_to="none", disable_tqdm=True,
        )  # fmt: skip
        trainer = Trainer(
            language_model(), arguments, train_dataset=[{"input_ids": row, "labels": row} for row in TOKENS]
        )
        trainer.train(resume)
        return trainer.model

    plain = language_model().train()
    optimizer, data = torch.optim.SGD(plain.parameters(), lr=1.0), [(plain, rows) for rows in TOKENS.split(4)]
    loop(plain, data, optimizer, accumulated=2, forward=language_loss)
    assert plain.priority.weight > 0
    for model in (fit(), fit(str(tmp_path / "checkpoint-5"))):
        torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=1e-5, atol=1e-7)


def test_from_pretrained_starts_afresh_from_a_base_model_and_goes_on_from_a_saved_state(tmp_path):
    transformers = framework("transformers")

    class Steered(transformers.GPT2LMHeadModel):
        def __init__(self, config):
            super().__init__(config)
            self.priority = Priority(1.0, total_steps=5)

    config = transformers.GPT2Config(vocab_size=20, n_positions=6, n_embd=8, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path / "base")
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    # This fills memory that nothing has written with NaN.
    torch.use_deterministic_algorithms(True)
    try:
        model = Steered.from_pretrained(tmp_path / "base")
    finally:
        torch.use_deterministic_algorithms(was_deterministic)
    torch.testing.assert_close(model.priority.state_dict(), Priority(1.0).state_dict(), rtol=0, atol=0)

    losses = torch.tensor([9.0, 1.0])
    for _ in range(4):
        model.train().priority(*losses)
    model.save_pretrained(tmp_path / "steered")
    resumed = Steered.from_pretrained(tmp_path / "steered").train().priority
    torch.testing.assert_close(resumed.state_dict(), model.priority.state_dict(), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="after 5 calls"):
        resumed(*losses)
