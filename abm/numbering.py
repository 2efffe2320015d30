"""A Mesa model that numbers its agents itself, in the same way on every version of Mesa.

Until version 3.4.1, Mesa counts each model's agents in one table that all models share. That table keeps every model
alive for ever, so a study of many replicates would fill the memory, and a copy of a model would count from 1 again.
"""

import mesa


class NumberingModel(mesa.Model):
    """A Mesa model that keeps the count of its agents, so that Python can copy it and free it."""

    _agents_numbered = 0

    def register_agent(self, agent: mesa.Agent) -> None:
        """Put an agent on Mesa's lists. Mesa calls this whenever an agent is made.

        Parameters
        ----------
        agent : mesa.Agent
            The new agent.
        """
        self._agents_numbered += 1
        self._register_as(agent, self._agents_numbered)

    def _register_as(self, agent: mesa.Agent, unique_id: int) -> None:
        self._leave_shared_table()
        agent.unique_id = self.agent_id_counter = unique_id  # newer Mesa reads the number from its counter
        super().register_agent(agent)

    def _leave_shared_table(self) -> None:
        if hasattr(mesa.Agent, "_ids"):
            mesa.Agent._ids.pop(self, None)
