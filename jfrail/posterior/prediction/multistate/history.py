"""Subjects as their histories leave them at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, first_few
from jfrail.data.design import Covariates, Design
from jfrail.data.design.histories import histories_of
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import SAME_TIME, subjects_of
from jfrail.data.tables import as_table
from jfrail.density.bound import Bound
from jfrail.posterior.prediction.multistate.starts import Starts, recurrent_of, states_of
from jfrail.posterior.prediction.predictor import Source
