from .ax_client import StudyClient as StudyClient
from .ax_node import StudyNode as StudyNode
from .generator import StudyGenerator as StudyGenerator
