from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from experiments.examples import deblur


def test_a_few_steps_sharpen_unseen_images_and_leave_a_run_and_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scores = deblur.main(steps=12, test_images=8)
    assert scores["monotone"] > scores["blurred"] + 0.1
    (folder,) = tmp_path.glob("runs/deblur/*")
    assert (folder / "deblur.png").exists()
    converged = EventAccumulator(str(folder / "monotone")).Reload().Tensors("forward/converged")
    assert len(converged) == 13
