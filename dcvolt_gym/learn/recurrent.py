"""sb3-contrib's LSTM policy, made quick on batches in which an episode starts."""

import torch
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from torch import Tensor


class WholeSequencePolicy(RecurrentActorCriticPolicy):
    """The parent steps through time in Python whenever a batch holds a start. Its buffer cuts sequences at starts, so
    clearing those sequences' first state gives the same result in one call.
    """

    @staticmethod
    def _process_sequence(
        features: Tensor, lstm_states: tuple[Tensor, Tensor], episode_starts: Tensor, lstm: torch.nn.LSTM
    ) -> tuple[Tensor, Tensor]:
        hidden, cell = lstm_states
        starts = episode_starts.reshape(hidden.shape[1], -1)
        if not starts[:, 1:].any():
            kept = (1 - starts[:, 0]).view(1, -1, 1)
            lstm_states, episode_starts = (hidden * kept, cell * kept), torch.zeros_like(episode_starts)
        return RecurrentActorCriticPolicy._process_sequence(features, lstm_states, episode_starts, lstm)
