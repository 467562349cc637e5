"""The families of outcomes. An observed variable is read by the first that takes it."""

from pytensor.graph.basic import Variable

from pymc_binreg.reading.likelihoods.binomial import read_binomial
from pymc_binreg.reading.likelihoods.categorical import read_softmax
from pymc_binreg.reading.likelihoods.general import read_general
from pymc_binreg.reading.likelihoods.ordinal import read_ordinal
from pymc_binreg.reading.outcome import Outcome, Reading

READERS = [read_binomial, read_ordinal, read_softmax]


def read_likelihood(reading: Reading, variable: Variable) -> Outcome:
    found = (read(reading, variable) for read in READERS)
    return next(filter(None, found), None) or read_general(reading, variable)
