class Mine:
    def reset(self, context):
        pass

    def act(self, observation):
        return -0.5 * observation[..., 0]
