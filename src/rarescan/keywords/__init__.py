"""What makes a function public: visible keywords, help for a misspelt one, and messages that name them."""

from rarescan.keywords.messages import naming_flags, note_user_text
from rarescan.keywords.signatures import Shared, public

__all__ = ["Shared", "naming_flags", "note_user_text", "public"]
