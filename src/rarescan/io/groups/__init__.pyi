from .lines import Groups as Groups
from .reader import GROUP_FORMATS as GROUP_FORMATS
from .reader import read_groups as read_groups
