"""The experiments of Nie, Sun and Deng (arXiv:1811.04723): their case files, and the errors that the paper prints."""
