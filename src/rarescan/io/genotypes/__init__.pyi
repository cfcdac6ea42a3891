from .matrix.genotype_matrix import GenotypeMatrix as GenotypeMatrix
from .opening import Genotypes as Genotypes
from .opening import open_genotypes as open_genotypes
from .source import Chunk as Chunk
from .source import GenotypeSource as GenotypeSource
