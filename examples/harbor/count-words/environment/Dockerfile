# Make the base with `backtrail image build`, or name any image that has a shell.
FROM backtrail-sandbox
WORKDIR /app
COPY count.sh .
