"""The paper's estimate for one block of pixels. This is the unit of work of a thread or a Dask worker."""

import numpy as np

from estimator_tf.compute.runtime import load_tensorflow
from estimator_tf.inputs.blocks import Block
from estimator_tf.record import labelled
from hcil_sim.core.bundle import Bundle


def solve_block(block: Block, method: str, save_field: bool) -> Bundle:
    """The block's part of each result dataset."""
    load_tensorflow()
    from estimator_tf.compute.tensors import join_field
    from estimator_tf.pixelwise.cost import constrained_intensity
    from estimator_tf.pixelwise.problem import make_problem
    from estimator_tf.pixelwise.starts import by_adam, by_newton

    problem, start = make_problem(block)
    minimum = {"adam": by_adam, "newton": by_newton}[method](problem, start)
    incoherent = constrained_intensity(problem, minimum.field).numpy() - block.samples.read_offset
    datasets = {
        "incoherent": np.maximum(incoherent, block.samples.dark_current),
        "cost": minimum.cost,
        "converged": minimum.converged,
    }
    if save_field:
        datasets["field"] = join_field(minimum.field).astype(np.complex64)
    return labelled(datasets, block.samples.usable, block.samples.hits)
