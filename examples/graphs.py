"""Tells which of three processes grew a network. All have about as many edges for each node."""

import random

import networkx as nx
from sklearn.model_selection import cross_val_score

from hdtorch.sklearn import HDClassifier

random.seed(0)
processes = {
    "at random": lambda n: nx.gnm_random_graph(n, 2 * n),
    "the rich get richer": lambda n: nx.barabasi_albert_graph(n, 2),
    "a rewired ring": lambda n: nx.watts_strogatz_graph(n, 4, 0.5),
}
names = list(processes) * 60
graphs = [processes[name](random.randint(30, 100)) for name in names]

accuracy = cross_val_score(HDClassifier(random_state=0), graphs, names).mean()
print(f"accuracy over five folds: {accuracy:.1%}")
