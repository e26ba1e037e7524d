apiVersion: 1
providers:
  - name: skewd
    options: { path: /etc/dashboards }
