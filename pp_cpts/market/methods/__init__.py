"""The ways to an answer: the search, AEM, DLMP tariffs and the genetic baseline."""
