"""The package's warnings and errors, to filter or to catch by kind.

Every warning but scikit-learn's ``ConvergenceWarning`` is a ``RuntimeWarning``, and every
error here is a ``ValueError``. A plainly wrong argument raises Python's own errors.
"""

from sklearn.exceptions import ConvergenceWarning


class PEBWarning(RuntimeWarning):
    """A result may be wrong. This is the base of the warnings below."""


class DataWarning(PEBWarning):
    """The recording or its noise covariance has a flaw, such as a step or an offset."""


class UnitWarning(DataWarning):
    """The signals have a size that no brain makes, or no stated unit."""


class TriggerWarning(DataWarning):
    """Some events on a trigger channel are doubtful."""


class EyeWarning(DataWarning):
    """A part of the signal comes from the eyes."""


class FewSamplesWarning(DataWarning):
    """A window, a state or a condition has too few samples or trials."""


class HeadWarning(PEBWarning):
    """The electrodes, the head's position or the template's fit are doubtful."""


class FitWarning(PEBWarning):
    """The model does not suit the data."""


class NoSourceWarning(FitWarning):
    """Noise alone explains the data."""


class HiddenResponseWarning(FitWarning):
    """The fit took a clear response for noise."""


class NotFocalWarning(FitWarning):
    """Focal sources describe the data poorly."""


class StatisticsWarning(PEBWarning):
    """A test or a ranking is biased, or cannot find anything."""


class IgnoredWarning(PEBWarning):
    """A setting, a channel, a subject or a picture was passed over."""


class PEBError(ValueError):
    """The inputs cannot give a right result. This is the base of the errors below."""


class ChannelError(PEBError):
    """Some channels cannot be used as they are, and must be fixed or marked as bad."""


class MissingPositionError(ChannelError):
    """Some channels have no position."""


class MissingReferenceError(PEBError):
    """The EEG has no average reference projector."""


class TriggerError(PEBError):
    """A trigger code is on several channels."""


class TemplateError(PEBError):
    """The template cannot be fitted to the head."""


class SettingError(PEBError):
    """A setting cannot take effect on this recording."""


class LimitError(PEBError):
    """A size is beyond any real use."""


class SavedFileError(PEBError):
    """A file is damaged, is not ours, or is from a later release."""


__all__ = [
    "ChannelError",
    "ConvergenceWarning",
    "DataWarning",
    "EyeWarning",
    "FewSamplesWarning",
    "FitWarning",
    "HeadWarning",
    "HiddenResponseWarning",
    "IgnoredWarning",
    "LimitError",
    "MissingPositionError",
    "MissingReferenceError",
    "NoSourceWarning",
    "NotFocalWarning",
    "PEBError",
    "PEBWarning",
    "SavedFileError",
    "SettingError",
    "StatisticsWarning",
    "TemplateError",
    "TriggerError",
    "TriggerWarning",
    "UnitWarning",
]
