"""Agents that explore, learn, bind, act and learn again."""
