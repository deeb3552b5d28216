"""FASTA, FASTQ and the cluster files of other tools."""
