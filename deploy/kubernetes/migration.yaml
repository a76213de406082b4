# A pod that needs a newer schema exits and is restarted until this has run.
apiVersion: batch/v1
kind: Job
metadata:
  name: gateway-migrate
spec:
  # A Job cannot be changed, so it goes away in time for the next release.
  ttlSecondsAfterFinished: 60
  template:
    metadata:
      labels: {app.kubernetes.io/name: gateway-migrate}
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migrate
          image: gateway
          args: [migrate]
          env:
            - {name: GATEWAY_CONFIG, value: /etc/gateway/gateway.yaml}
          envFrom:
            - secretRef: {name: gateway}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/gateway, readOnly: true}
      volumes:
        - name: config
          configMap: {name: gateway}
