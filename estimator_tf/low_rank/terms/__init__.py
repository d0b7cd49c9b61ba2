"""The unknowns of the fit, one to a file. They start, step and conclude in this order."""

from estimator_tf.low_rank.terms.calibration import Calibration
from estimator_tf.low_rank.terms.drift import Drift
from estimator_tf.low_rank.terms.gain import Gain
from estimator_tf.low_rank.terms.glow import Glow
from estimator_tf.low_rank.terms.lag import Lag
from estimator_tf.low_rank.terms.phases import Phases
from estimator_tf.low_rank.terms.pixel_gains import PixelGains
from estimator_tf.low_rank.terms.pixel_walk import PixelWalk
from estimator_tf.low_rank.terms.reference_offset import ReferenceOffset
from estimator_tf.low_rank.terms.static import StaticField

TERMS = (StaticField, Gain, Drift, ReferenceOffset, PixelWalk, Calibration, Lag, Phases, PixelGains, Glow)
