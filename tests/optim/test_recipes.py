"""The recipe that needs a downloaded model. The tests of the docs run the others."""

import pytest

from experiments.recipe_pictures import python_blocks


@pytest.mark.filterwarnings("ignore", "error:Priority")
def test_the_language_model_learns_its_facts_without_drift():
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    except Exception as error:  # The hub's client raises its HTTP library's errors too.
        pytest.skip(f"distilgpt2 cannot be downloaded: {type(error).__name__}")
    loop, *_, edit = python_blocks()
    page = {}
    exec(loop + edit, page)
    assert page["facts_and_drift"](page["edited"])[0] < 0.02
