"""`genotypes`: the sizes of the clusters of one genotype in a sample of cases."""
