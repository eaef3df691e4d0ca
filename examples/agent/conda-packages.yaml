# This agent configuration, for `gleaner-agent run --config`, defines the hook that examples/conda-packages.yaml names.
# The hook has conda remove its downloaded archives, and the unpacked packages that no environment has hard links to.
# The agent's image needs conda. See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: AgentConfig
hooks:
  - name: conda-packages
    run:
      # Leave out `--packages`, here and in the survey, if environments have symbolic links into the cache.
      command: [/opt/conda/bin/conda, clean, --yes, --tarballs, --packages]
      env: {CONDA_PKGS_DIRS: /var/cache/conda}
    survey:
      # The survey adds up the sizes that a dry run of the same command reports.
      command:
        - /opt/conda/bin/python
        - -c
        - |
          import json, subprocess
          command = "/opt/conda/bin/conda clean --dry-run --json --tarballs --packages".split()
          report, _ = json.JSONDecoder().raw_decode(subprocess.check_output(command, text=True))
          print(sum(report[kind]["total_size"] for kind in ("tarballs", "packages") if kind in report))
      env: {CONDA_PKGS_DIRS: /var/cache/conda}
    minReclaimable: 1Gi
    interval: 1d
    surveyInterval: 1h
