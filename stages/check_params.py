"""Stop before any work if params.yaml is wrong, or asks for weights that cannot be had.

It also refuses devices that are absent or too small. The output never changes, so checking again
reruns no other stage.
"""

from pipeline.evaluation.preflight import check_evaluation
from pipeline.planning.fit import check_devices
from pipeline.runner.launch import check_this_host
from pipeline.runner.stage import Stage, run
from pipeline.training.dvae_start import dvae_shape


def main(stage: Stage) -> None:
    # Opening a stage has validated every key and combination.
    params = stage.params
    if params.distributed.launcher is None:
        check_this_host(params.distributed.ranks, params.device)
    if params.train_dvae.pretrained is None:
        dvae_shape(params.train_dvae, params.data.image_size)  # the quantiser checks its options
    check_devices(params)
    check_evaluation(params)


if __name__ == "__main__":
    run("check_params", main)
