"""What each instrument's files say, one file to an instrument. Each gives options of `import` their values."""

from estimator_tf.importer.instruments import roman

INSTRUMENTS = {"roman": roman.describe}
