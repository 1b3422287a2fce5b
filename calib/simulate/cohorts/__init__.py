"""Decision trees and Markov cohort models, and the arithmetic that they share."""
